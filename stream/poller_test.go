package stream

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// longPolls counts the Fetch requests that let the broker wait, and name this many partitions.
func longPolls(cluster *kfake.Cluster, partitions int) *kfake.FaultHandle {
	return cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Observe: true, Count: -1, When: func(req kmsg.Request) bool {
		fetch, named := req.(*kmsg.FetchRequest), 0
		for _, topic := range fetch.Topics {
			named += len(topic.Partitions)
		}
		return fetch.MaxWaitMillis > 0 && named == partitions
	}})
}

func awaitHit(t *testing.T, what string, h *kfake.FaultHandle) {
	t.Helper()
	must.Eventually(t, what, func() bool { return h.Hits() > 0 })
}

// await reads in the background until count messages have come, or a fetch fails.
func await(t *testing.T, r *Reader, count int) (result func() ([]Message, error)) {
	var all []Message
	var err error
	var done sync.WaitGroup
	ctx, cancel := context.WithTimeout(t.Context(), must.Patience)
	done.Go(func() {
		defer cancel()
		for err == nil && len(all) < count {
			var msgs []Message
			msgs, err = r.Fetch(ctx, time.Hour)
			all = append(all, msgs...)
		}
	})
	t.Cleanup(done.Wait)
	return func() ([]Message, error) {
		done.Wait()
		return all, err
	}
}

func TestReadersThatHaveCaughtUpShareARequest(t *testing.T) {
	t.Parallel()
	const partitions = 40
	cluster, c := setUp(t, partitions)
	shared := longPolls(cluster, partitions)
	var results []func() ([]Message, error)
	for p := range partitions {
		results = append(results, await(t, c.NewReader(topic, p, 0), 2))
	}
	awaitHit(t, "one request names every partition", shared)
	// Together these are more than a reply holds.
	large := strings.Repeat("x", fetchBytes/8)
	var writers sync.WaitGroup
	for p := range partitions {
		writers.Go(func() {
			put(t, c, p, large)
			put(t, c, p, fmt.Sprint(p))
		})
	}
	writers.Wait()
	for p, result := range results {
		msgs, err := result()
		must.OK(t, err)
		wantValues(t, msgs, large, fmt.Sprint(p))
	}
}

func TestAPartitionsErrorIsItsOwn(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 2)
	shared := longPolls(cluster, 2)
	denied, allowed := await(t, c.NewReader(topic, 0, 0), 1), await(t, c.NewReader(topic, 1, 0), 1)
	awaitHit(t, "both wait in one request", shared)
	cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Partitions: []int32{0}, Err: kerr.TopicAuthorizationFailed, Count: -1})
	_, err := denied()
	must.Say(t, err, "authorization")
	put(t, c, 1, "a")
	msgs, err := allowed()
	must.OK(t, err)
	wantValues(t, msgs, "a")
}

func TestReadersOfOnePartitionEachGetEverything(t *testing.T) {
	t.Parallel()
	_, c := setUp(t, 1)
	const count = 30
	first, second := await(t, c.NewReader(topic, 0, 0), count), await(t, c.NewReader(topic, 0, 0), count)
	var want []string
	for i := range count {
		want = append(want, fmt.Sprint(i))
		put(t, c, 0, want[i])
	}
	for _, result := range []func() ([]Message, error){first, second} {
		msgs, err := result()
		must.OK(t, err)
		wantValues(t, msgs, want...)
	}
}
