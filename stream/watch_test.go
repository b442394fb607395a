package stream

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// startWatch returns a channel that gets the outcome of a Watch.
func startWatch(t *testing.T, c *Client, topic string, offsets ...int64) <-chan error {
	ended := make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(t.Context(), must.Patience)
		defer cancel()
		ended <- c.Watch(ctx, topic, offsets)
	}()
	return ended
}

func TestAWriteEndsOnlyItsOwnWatch(t *testing.T) {
	t.Parallel()
	const topics = 50
	cluster, c := setUp(t, 1)
	c.watching.long = time.Second // newcomers join the main request sooner
	all := longPolls(cluster, 2*topics)
	var watches []<-chan error
	for i := range topics {
		must.OK(t, cluster.CreateTopic(fmt.Sprint(i), 2, nil))
		watches = append(watches, startWatch(t, c, fmt.Sprint(i), 0, 0))
	}
	awaitHit(t, "one request names every partition", all)
	for _, i := range []int{7, 0, 49} {
		_, err := c.Produce(t.Context(), fmt.Sprint(i), 1, Record{Value: []byte("a")})
		must.OK(t, err)
		must.OK(t, <-watches[i])
	}
	for i, ended := range watches {
		if len(ended) > 0 {
			t.Errorf("the watch of quiet topic %d ended with %v", i, <-ended)
		}
	}
}

func TestWatchEndsWhenTheTopicCannotBeReadOn(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 1)
	put(t, c, 0, "a", "b")
	must.OK(t, <-startWatch(t, c, topic, 1))
	must.OK(t, <-startWatch(t, c, topic, 2, 0)) // it has another number of partitions
	must.Say(t, <-startWatch(t, c, topic, 3), "out of range")
	must.Be(t, <-startWatch(t, c, "missing", 0), ErrNoTopic)

	denial := cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.TopicAuthorizationFailed, Count: -1})
	must.Say(t, <-startWatch(t, c, topic, 2), "authorization")
	denial.Remove()

	polled, ended := longPolls(cluster, 1), startWatch(t, c, topic, 2)
	awaitHit(t, "the topic is watched", polled)
	must.OK(t, cluster.DeleteTopic(topic))
	must.Be(t, <-ended, ErrNoTopic)
}

func TestWatchFollowsALeader(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 1, kfake.NumBrokers(2))
	c.watching.long = time.Second // unlike Kafka, this broker does not end a request when a leader moves
	polled, ended := longPolls(cluster, 1), startWatch(t, c, topic, 0)
	awaitHit(t, "the topic is watched", polled)
	heir := 1 - cluster.LeaderFor(topic, 0)
	followed := cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Nodes: []int32{heir}, Observe: true, Count: -1})
	must.OK(t, cluster.MoveTopicPartition(topic, 0, heir))
	awaitHit(t, "the new leader is asked", followed)
	if len(ended) > 0 {
		t.Fatalf("the move ended the watch with %v", <-ended)
	}
	put(t, c, 0, "a")
	must.OK(t, <-ended)
}

func TestWatchOutlastsABrokerRestart(t *testing.T) {
	t.Parallel()
	disk := kfake.DataDir(t.TempDir())
	cluster, c := setUp(t, 1, disk)
	polled, ended, port := longPolls(cluster, 1), startWatch(t, c, topic, 0), samePort(cluster)
	awaitHit(t, "the topic is watched", polled)
	cluster.Close()
	awaitHit(t, "the topic is watched again", longPolls(startCluster(t, disk, port), 1))
	if len(ended) > 0 {
		t.Fatalf("the restart ended the watch with %v", <-ended)
	}
	put(t, c, 0, "a")
	must.OK(t, <-ended)
}
