package stream

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// owners records who holds which partition.
type owners struct {
	t        *testing.T
	mu       sync.Mutex
	claims   map[*Claim]string
	overlaps int
}

func newOwners(t *testing.T) *owners { return &owners{t: t, claims: map[*Claim]string{}} }

// join starts a member. The function returned makes it leave.
func (o *owners) join(c *Client, name string, session time.Duration) (leave func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() {
		done <- c.Consume(ctx, Group{ID: "workers", Topic: topic, SessionTimeout: session}, func(ctx context.Context, claims []*Claim) {
			o.mu.Lock()
			for _, claim := range claims {
				for other := range o.claims {
					if other.Partition == claim.Partition {
						o.overlaps++
					}
				}
				o.claims[claim] = name
			}
			o.mu.Unlock()
			<-ctx.Done()
			o.mu.Lock()
			for _, claim := range claims {
				delete(o.claims, claim)
			}
			o.mu.Unlock()
		})
	}()
	leave = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil && !errors.Is(err, errClosed) {
			o.t.Errorf("member %s: %v", name, err)
		}
	})
	o.t.Cleanup(leave)
	return leave
}

// await waits until the named members share the partitions evenly, and returns
// the claims by partition.
func (o *owners) await(partitions int, names ...string) (claims []*Claim) {
	o.t.Helper()
	must.Eventually(o.t, "the partitions are shared out", func() bool {
		o.mu.Lock()
		defer o.mu.Unlock()
		claims = make([]*Claim, partitions)
		held := map[string]int{}
		for claim, name := range o.claims {
			if claim.Partition >= partitions || !slices.Contains(names, name) {
				return false
			}
			claims[claim.Partition] = claim
			held[name]++
		}
		return !slices.Contains(claims, nil) && !slices.ContainsFunc(names, func(name string) bool { return held[name] < partitions/len(names) })
	})
	return claims
}

func TestMembersShareThePartitions(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 4, kfake.NumBrokers(3))
	o := newOwners(t)
	const never = 5 * time.Minute // longer than any wait here
	leaveA := o.join(c, "a", never)
	stale := o.await(4, "a")[0]
	o.join(c, "b", never)
	claims := o.await(4, "a", "b")

	must.OK(t, claims[3].Commit(t.Context(), 42))
	must.Say(t, stale.Commit(t.Context(), 7), "generation")
	fetch := kmsg.NewPtrOffsetFetchRequest()
	fetch.Group = "workers"
	other := otherClient(t, cluster)
	committed, err := fetch.RequestWith(t.Context(), other)
	must.OK(t, err)
	if got := committed.Topics[0].Partitions; len(got) != 1 || got[0].Partition != 3 || got[0].Offset != 42 {
		t.Errorf("a lag monitor sees %+v", got)
	}

	grow := kmsg.NewPtrCreatePartitionsRequest()
	grow.Topics = []kmsg.CreatePartitionsRequestTopic{{Topic: topic, Count: 7}}
	_, err = grow.RequestWith(t.Context(), other)
	must.OK(t, err)
	o.await(7, "a", "b")

	leaveA()
	o.await(7, "b")
	if o.overlaps > 0 {
		t.Errorf("a partition had two owners %d times", o.overlaps)
	}
}

func TestASilentMemberLosesItsPartitions(t *testing.T) {
	t.Parallel()
	cluster, c := setUp(t, 2)
	o := newOwners(t)
	doomed := connect(t, Config{Brokers: cluster.ListenAddrs()})
	o.join(doomed, "doomed", time.Second)
	o.await(2, "doomed")
	doomed.Close() // it cannot even say goodbye
	o.join(c, "heir", time.Second)
	o.await(2, "heir")
}

func TestConsumeWaitsForItsTopicAndNeverCreatesIt(t *testing.T) {
	t.Parallel()
	cluster := startCluster(t, kfake.AllowAutoTopicCreation())
	c, o := connect(t, Config{Brokers: cluster.ListenAddrs()}), newOwners(t)
	o.join(c, "a", time.Second)
	_, err := cluster.WaitGroupStable(t.Context(), "workers", 1)
	must.OK(t, err)
	for _, partitions := range []int{2, 3} {
		must.OK(t, c.CreateTopic(t.Context(), topic, TopicOptions{Partitions: partitions}))
		o.await(partitions, "a")
		must.OK(t, c.DeleteTopic(t.Context(), topic))
		o.await(0)
	}
}

func TestClaimsEndInAnOutageAndComeBack(t *testing.T) {
	t.Parallel()
	disk := kfake.DataDir(t.TempDir())
	cluster, c := setUp(t, 2, disk)
	o, port := newOwners(t), samePort(cluster)
	o.join(c, "a", time.Second)
	o.await(2, "a")
	cluster.Close()
	o.await(0)
	cluster = startCluster(t, disk, port)
	before := o.await(2, "a")[0]

	cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Heartbeat}, Err: kerr.NotCoordinator})
	must.Eventually(t, "the member joins again", func() bool { return o.await(2, "a")[0] != before })
}

func TestConsumeReportsWhatRetryingCannotCure(t *testing.T) {
	cluster, c := setUp(t, 1, kfake.GroupMinSessionTimeout(time.Minute))
	work := func(context.Context, []*Claim) { t.Error("work ran") }
	must.Say(t, c.Consume(t.Context(), Group{ID: "g", Topic: topic}, work), "group.min.session.timeout.ms")
	cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.JoinGroup}, Err: kerr.GroupAuthorizationFailed})
	must.Say(t, c.Consume(t.Context(), Group{ID: "g", Topic: topic, SessionTimeout: time.Minute}, work), "authorization")
}
