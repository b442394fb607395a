package stream

import (
	"errors"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"
	"pgregory.net/rapid"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// cutOff has one broker answer for ever with what the cluster knows now, and the others leave it out.
func cutOff(t *testing.T, cluster *kfake.Cluster, node int32) {
	all := kmsg.NewPtrMetadataRequest()
	then, err := all.RequestWith(t.Context(), otherClient(t, cluster))
	must.OK(t, err)
	var stale kmsg.MetadataResponseBroker
	for _, b := range then.Brokers {
		if b.NodeID == node {
			stale = b
		}
	}
	must.OK(t, cluster.RemoveNode(node))
	alone := startCluster(t, kfake.Ports(int(stale.Port)))
	alone.ControlKey(int16(kmsg.Metadata), func(req kmsg.Request) (kmsg.Response, error, bool) {
		alone.KeepControl()
		res := *then
		res.Version, res.Topics = req.GetVersion(), nil
		for _, wanted := range req.(*kmsg.MetadataRequest).Topics {
			found := kmsg.MetadataResponseTopic{Topic: wanted.Topic, ErrorCode: kerr.UnknownTopicOrPartition.Code}
			for _, topic := range then.Topics {
				if *topic.Topic == *wanted.Topic {
					found = topic
				}
			}
			res.Topics = append(res.Topics, found)
		}
		return &res, nil, true
	})
}

func TestABrokerThatIsCutOffIsNotBelieved(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 1, kfake.NumBrokers(3))
	ctx, stale := t.Context(), cluster.ListenAddrs()[2:]
	must.OK(t, cluster.MoveTopicPartition(topic, 0, 2))
	must.OK(t, c.CreateTopic(ctx, "dropped", TopicOptions{}))
	put(t, c, 0, "a")
	cutOff(t, cluster, 2)
	must.OK(t, cluster.CreateTopic("new", 1, nil))
	must.OK(t, cluster.DeleteTopic("dropped"))
	put(t, c, 0, "b")

	fromStale := func() *Client { return connect(t, Config{Brokers: stale}) }
	_, err := fromStale().Partitions(ctx, "new")
	must.OK(t, err)
	_, err = fromStale().Partitions(ctx, "dropped")
	must.Be(t, err, ErrNoTopic)
	wantValues(t, drain(t, fromStale().NewReader(topic, 0, 1)), "b")
}

func TestAFrozenBrokerDelaysNoLookUp(t *testing.T) {
	t.Parallel()
	cluster := startCluster(t, kfake.NumBrokers(2), kfake.SeedTopics(1, topic))
	silent := []string{listen(t).Addr().String(), listen(t).Addr().String()}
	c := connect(t, Config{Brokers: append(silent, cluster.ListenAddrs()[0])})
	_, err := c.Partitions(t.Context(), topic)
	must.OK(t, err)
	// Its reply came while the silent ones' connections were still being greeted.
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, addr := range silent {
		if len(c.slots[queueKey{addr, protocol.Metadata}]) == 0 {
			t.Errorf("the look-up waited for %s to time out", addr)
		}
	}
}

func TestALeadersEpochNeverFalls(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var believed layout
		highest := map[int]int32{}
		account := func(asked int) layout {
			l := layout{id: topicID{1}, asked: time.Unix(int64(asked), 0), confirmed: rapid.Bool().Draw(t, "confirmed")}
			for p, epoch := range rapid.SliceOfN(rapid.Int32Range(0, 9), 1, 3).Draw(t, "epochs") {
				l.leaders = append(l.leaders, leader{addr: strconv.Itoa(int(epoch)), epoch: epoch})
				highest[p] = max(highest[p], epoch)
			}
			return l
		}
		for asked := range rapid.IntRange(1, 5).Draw(t, "look-ups") {
			believed = reconcile(account(asked), account(asked)).mergeInto(believed)
			for p, want := range highest {
				if got := believed.leaders[p]; got.epoch != want || got.addr != strconv.Itoa(int(want)) {
					t.Fatalf("partition %d is led by %+v, after epoch %d was seen", p, got, want)
				}
			}
		}
	})
}

// endEpochAt makes the leader say that every earlier epoch ended at an offset.
func endEpochAt(cluster *kfake.Cluster, offset int64) {
	cluster.ControlKey(int16(kmsg.OffsetForLeaderEpoch), func(req kmsg.Request) (kmsg.Response, error, bool) {
		cluster.KeepControl()
		res := req.ResponseKind().(*kmsg.OffsetForLeaderEpochResponse)
		res.Topics = []kmsg.OffsetForLeaderEpochResponseTopic{{Topic: topic, Partitions: []kmsg.OffsetForLeaderEpochResponseTopicPartition{{EndOffset: offset}}}}
		return res, nil, true
	})
}

func TestAReaderAndAWatchNoticeWhatANewLeaderLacks(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 1, kfake.NumBrokers(2))
	elect := func() { must.OK(t, cluster.MoveTopicPartition(topic, 0, 1-cluster.LeaderFor(topic, 0))) }
	put(t, c, 0, "a")
	elect()
	put(t, c, 0, "b", "c")
	r := c.NewReader(topic, 0, 0)
	first, err := r.Fetch(t.Context(), 0)
	must.OK(t, err)
	wantValues(t, first, "a") // a fetch has one epoch
	wantValues(t, drain(t, r), "b", "c")
	elect()
	wantValues(t, drain(t, r))

	polled := longPolls(cluster, 1)
	watch := startWatch(t, c, topic, 3)
	awaitHit(t, "the watch is waiting", polled)
	endEpochAt(cluster, 2)
	elect()
	must.Be(t, <-watch, ErrPastEnd)
	successor := c.NewReader(topic, 0, r.Offset())
	successor.Expect("", r.Epoch())
	for _, r := range []*Reader{r, successor} {
		_, err = await(t, r, 1)()
		must.Be(t, err, ErrPastEnd, "lacks those from offset 2 to 2")
		if replaced, ok := errors.AsType[*ReplacedError](err); !ok || replaced.Resume != 2 || replaced.Recreated {
			t.Errorf("got %#v", err)
		}
	}
}

func TestAReaderNoticesATopicThatWasRecreatedAndRefilled(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 1)
	put(t, c, 0, "old")
	r := c.NewReader(topic, 0, 0)
	drain(t, r)
	must.OK(t, cluster.DeleteTopic(topic))
	must.OK(t, cluster.CreateTopic(topic, 1, nil))
	put(t, connect(t, Config{Brokers: cluster.ListenAddrs()}), 0, "new", "newer")
	_, err := r.Fetch(t.Context(), 0)
	must.Be(t, err, ErrPastEnd, "was re-created")
}

func TestAReaderTakesNoLossFromALeaderOlderThanWhatItRead(t *testing.T) {
	t.Parallel()
	_, c := setUp(t, 1)
	placed, err := c.Inspect(t.Context(), topic)
	must.OK(t, err)
	r := c.NewReader(topic, 0, 5)
	r.Expect(placed.ID, 3)
	_, err = r.Fetch(t.Context(), 0)
	must.Be(t, err, kafka.FencedLeaderEpoch, "epoch 3 has been read")
}

func TestALossThatOnlyOneBrokerSpeaksOfIsNotReported(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 1, kfake.NumBrokers(2))
	lead := cluster.LeaderFor(topic, 0)
	cluster.ControlKey(int16(kmsg.Metadata), func(kmsg.Request) (kmsg.Response, error, bool) {
		cluster.KeepControl()
		if cluster.CurrentNode() == lead {
			return nil, nil, false
		}
		return nil, net.ErrClosed, true
	})
	_, err := c.NewReader(topic, 0, 5).Fetch(t.Context(), 0)
	must.Say(t, err, "no second broker")
	if errors.Is(err, ErrPastEnd) {
		t.Errorf("got %v", err)
	}
}

func TestAWatchGivesUpOnAPartitionThatCannotBeRead(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 1)
	c.watchPatience = time.Millisecond
	cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch}, Err: kerr.KafkaStorageError, Count: -1})
	must.Be(t, <-startWatch(t, c, topic, 0), kafka.KafkaStorageError)
}

func TestOlderBrokersAreReadOrRefusedByName(t *testing.T) {
	t.Parallel()
	offering := func(fetch int16) kfake.Opt {
		offered := kversion.V1_1_0() // no epochs, and no topic ids
		offered.SetMaxKeyVersion(int16(kmsg.Fetch), fetch)
		return kfake.MaxVersions(offered)
	}
	for fetch := int16(4); fetch <= 6; fetch++ {
		cluster := startCluster(t, offering(fetch), kfake.SeedTopics(1, topic))
		c := connect(t, Config{Brokers: cluster.ListenAddrs()})
		result := await(t, c.NewReader(topic, 0, 0), 2)
		put(t, c, 0, "a", "b")
		msgs, err := result()
		must.OK(t, err)
		wantValues(t, msgs, "a", "b")
	}
	c := connect(t, Config{Brokers: startCluster(t, offering(3), kfake.SeedTopics(1, topic)).ListenAddrs()})
	must.Say(t, c.Ping(t.Context()), "versions 4 to 13 of the Fetch request")
	_, err := c.Produce(t.Context(), topic, 0, Record{})
	must.Say(t, err, "Fetch request")
}

func TestADurableTopicHasUpToThreeReplicas(t *testing.T) {
	t.Parallel()
	for brokers, want := range map[int]int{1: 1, 2: 2, 4: 3} {
		c := connect(t, Config{Brokers: startCluster(t, kfake.NumBrokers(brokers)).ListenAddrs()})
		must.OK(t, c.CreateTopic(t.Context(), topic, TopicOptions{Durable: true}))
		if got, err := c.Inspect(t.Context(), topic); err != nil || got.Replicas != want || got.Brokers != brokers {
			t.Errorf("on %d brokers: %+v, %v", brokers, got, err)
		}
	}
}
