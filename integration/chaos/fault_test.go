//go:build chaos

package chaos

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// errMissed means that a fault found nothing to act on. It does not count.
var errMissed = errors.New("missed")

// A fault is one seeded mishap.
type fault struct {
	*kind
	*trial
	node *node
	rng  *rand.Rand

	// These are set by strike.
	detail    string       // for the log
	recover   func() error // what a supervisor does next, and the wait for the node to be back. It may be nil
	overtaken bool         // clean-up passed the worker while it was paused
	elections int          // partitions that got another leader
}

type kind struct {
	name   string
	weight int
	roles  []string
	// strike returns as the fault ends.
	strike func(*fault, context.Context) error
}

var (
	anyWorker = []string{"ingest", "builder", "query"}
	writing   = []string{"ingest", "builder"}
	caching   = []string{"builder", "query"}
	brokers   = []string{"kafka"}
	natsNodes = []string{"nats"}

	workerFrozen = kind{"worker frozen", 5, anyWorker, (*fault).pause}

	// Faults of Kafka come one after another and take about ten seconds each, which bounds their share.
	kinds = []kind{
		{"worker killed", 24, anyWorker, (*fault).kill},
		{"worker killed as a write lands", 16, writing, (*fault).killAfterWrite},
		workerFrozen,
		{"worker frozen with a late write", 6, writing, (*fault).pauseInWrite},
		{"worker frozen with a late reply", 5, anyWorker, (*fault).pauseInRead},
		{"cache disk full", 10, caching, (*fault).fullDisk},
		{"store errors", 24, anyWorker, (*fault).storeErrors},
		{"lost store replies", 26, anyWorker, (*fault).lostReplies},
		{"S3 killed", 5, []string{"s3"}, (*fault).kill},
		{"broker killed", 2, brokers, onLeader(killBroker)},
		{"broker frozen", 2, brokers, onLeader(freezeBroker)},
		{"leader cut from the controller", 3, brokers, onLeader(cutFromController)},
		{"broker cut from clients, one way", 2, brokers, onLeader(cutFromClients(oneWay))},
		{"broker cut from clients, both ways", 2, brokers, onLeader(cutFromClients(bothWays))},
		{"broker cut from peers, one way", 1, brokers, onLeader(cutFromPeers(oneWay))},
		{"broker cut from peers, both ways", 1, brokers, onLeader(cutFromPeers(bothWays))},
		{"all brokers cut from clients", 2, brokers, (*fault).cutAllBrokers},
		{"leaders moved", 4, brokers, onLeader(moveLeaders)},
		{"NATS server killed", 8, natsNodes, (*fault).kill},
		{"NATS server frozen", 4, natsNodes, (*fault).freezeNATS},
		{"NATS cut from clients, one way", 4, natsNodes, cutNATSClients(oneWay)},
		{"NATS cut from clients, both ways", 4, natsNodes, cutNATSClients(bothWays)},
		{"NATS cut from peers, one way", 4, natsNodes, cutNATSPeers(oneWay)},
		{"NATS cut from peers, both ways", 4, natsNodes, cutNATSPeers(bothWays)},
		{"all NATS servers cut from clients", 3, natsNodes, (*fault).cutAllNATS},
		{"lost announcements", 6, []string{"announcements"}, (*fault).lostAnnouncements},
		{"producer with a wrong clock", 10, []string{"producer"}, (*fault).wrongClock},
	}

	oneWay   = []teststack.Cut{teststack.Inbound, teststack.Outbound}
	bothWays = []teststack.Cut{teststack.BlackHole, teststack.BlackHole, teststack.Reset}
)

// deck is the endless sequence of kinds for a seed.
func deck(rng *rand.Rand) iter.Seq[*kind] {
	var cards []*kind
	for i := range kinds {
		cards = append(cards, slices.Repeat([]*kind{&kinds[i]}, kinds[i].weight)...)
	}
	return func(yield func(*kind) bool) {
		for {
			for _, i := range rng.Perm(len(cards)) {
				if !yield(cards[i]) {
					return
				}
			}
		}
	}
}

func (r *trial) newFault(k *kind, rng *rand.Rand) *fault {
	// The role is drawn first, or query workers would get half of all faults.
	nodes := r.nodes(pick(rng, k.roles))
	return &fault{kind: k, trial: r, node: pick(rng, nodes), rng: rand.New(rand.NewPCG(r.seed, rng.Uint64()))}
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }

func (f *fault) upTo(d time.Duration) time.Duration { return time.Duration(f.rng.Int64N(int64(d))) }

// within reports whether something came to hold in time.
func within(ctx context.Context, limit time.Duration, holds func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for !holds() {
		if !pause.For(ctx, 200*time.Millisecond) {
			return false
		}
	}
	return true
}

func (f *fault) cut(ways []teststack.Cut) teststack.Cut {
	how := pick(f.rng, ways)
	f.detail += ", " + how.String()
	return how
}

// spell is how long a server stays silent to its clients. Mostly it is back before they have given up on their
// connections, with all that they sent meanwhile. One time in six it is not, but never in the opening round, which
// is all of the short run.
func (f *fault) spell() time.Duration {
	const pastTimeouts = 22 * time.Second // a worker drops a NATS server after at most 20 s, and a broker sooner
	if f.rng.IntN(6) == 0 && f.round > 1 {
		return pastTimeouts
	}
	return groupTimeout + f.upTo(3*time.Second)
}
