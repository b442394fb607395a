// Package replica keeps a query worker's copy of each collection up to date with the store, and hands out views of it.
//
// Each [Replica] has one goroutine, its follower, which loads shards, applies new segments and publishes immutable
// views. A request pins a [View], so nothing that it reads is unmapped under it. A collection that nobody uses sleeps:
// it keeps its catalog and its subscriptions, and nothing else.
package replica

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/admit"
	"github.com/cairn-search/cairn/internal/worker/query/audit"
	"github.com/cairn-search/cairn/internal/worker/watch"
)

// Config is what the replicas of one worker share. The query worker's own Config explains the settings.
type Config struct {
	watch.Config
	WorkerID         string
	Shards           []int
	Poll, SleepAfter time.Duration
	MemoryBytes      int64

	Cache   *collection.Cache
	Queue   *admit.Queue
	Auditor *audit.Auditor
	// NewListener gives each replica its way of taking requests.
	NewListener func(*Replica) Listener
}

// NeverSleep is the Config.SleepAfter that keeps idle collections loaded for as long as there is memory.
const NeverSleep time.Duration = math.MaxInt64

// Listener takes the requests for one replica, which calls its methods one at a time.
type Listener interface {
	// Open starts to take them. It is called once the replica has caught up, or has been left asleep at start-up.
	Open()
	// Sleep frees what is not worth keeping for a collection that nobody uses.
	Sleep()
	// Close returns once the requests on their way have arrived.
	Close()
}

// Set is the replicas of one worker.
type Set struct {
	cfg       Config
	watcher   *watch.Watcher
	loading   *watch.Gate // bounds the loads that nobody waits for
	memory    memory
	metrics   metrics
	followers sync.WaitGroup

	mu       sync.Mutex
	replicas map[string]*Replica
}

// NewSet returns a set that is empty until it runs.
func NewSet(cfg Config) *Set {
	return &Set{
		cfg: cfg, watcher: watch.New(cfg.Config), loading: watch.NewGate(loadsAtOnce, longestTurn), metrics: newMetrics(),
		memory:   memory{limit: cmp.Or(cfg.MemoryBytes, math.MaxInt64), awake: map[*Replica]residence{}},
		replicas: map[string]*Replica{},
	}
}

// Find returns the replica of a collection, or nil.
func (s *Set) Find(name string) *Replica {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.replicas[name]
}

func (s *Set) all() []*Replica {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.replicas))
}

// add takes on a collection, which starts asleep and takes no requests yet. It lasts until it is dropped or lifetime ends.
func (s *Set) add(lifetime context.Context, source *collection.Collection) *Replica {
	r := newReplica(lifetime, s, source)
	f := newFollower(r)
	s.mu.Lock()
	s.replicas[r.Name] = r
	s.mu.Unlock()
	s.followers.Go(func() {
		f.run()
		s.remove(r)
	})
	return r
}

func (s *Set) remove(r *Replica) {
	if r.Dropped() {
		r.log.Info("the collection was dropped")
	}
	r.publish(nil)
	r.stopListening()
	r.retained.close()
	s.memory.leave(r)
	s.metrics.forget(r.Name)
	s.mu.Lock()
	delete(s.replicas, r.Name)
	s.mu.Unlock()
	close(r.removed)
	s.watcher.Check(r.Name, func(err error) { // the name may be in use again
		r.replaceErr = err
		close(r.replaced)
	})
}

// StopListening closes every replica's listener. The replicas go on following, for the requests in hand.
func (s *Set) StopListening() {
	var leaving sync.WaitGroup
	for _, r := range s.all() {
		leaving.Go(r.stopListening)
	}
	leaving.Wait()
}

// Wait returns once every replica has let go of its shards, which they do when their lifetime ends.
func (s *Set) Wait() { s.followers.Wait() }

// SegmentAnnounced has a collection's new segment read.
func (s *Set) SegmentAnnounced(name string, segment protocol.Segment) {
	if r := s.Find(name); r != nil && segment.Partition >= 0 && segment.Partition < collection.MaxPartitions {
		r.mu.Lock()
		r.segments[segment.Partition] = max(r.segments[segment.Partition], segment.Next)
		r.mu.Unlock()
		signal(r.announced)
	}
}

// CatalogAnnounced has a collection's catalog read, whether or not the set has it yet.
func (s *Set) CatalogAnnounced(name string) {
	if r := s.Find(name); r != nil {
		r.CatalogAnnounced()
	} else {
		s.watcher.Check(name, nil)
	}
}

// RollCall tells answer where the worker stands with a collection. It also has the catalog and the log read again,
// since whoever asks is likely to be waiting for a change. A call that the watcher has no room for goes unanswered,
// and the asker repeats it.
func (s *Set) RollCall(name string, answer func(protocol.Worker)) {
	if r := s.Find(name); r != nil {
		r.answerRollCall(answer)
		signal(r.needed)
		signal(r.catalogChanged)
		return
	}
	s.watcher.Check(name, func(err error) {
		switch r := s.Find(name); {
		case r != nil:
			r.answerRollCall(answer)
		case err == nil:
			answer(protocol.Worker{ID: s.cfg.WorkerID, State: protocol.Absent})
		default:
			failed := protocol.Worker{ID: s.cfg.WorkerID, State: protocol.Loading, Problems: []string{err.Error()}}
			if isPermanent(err) {
				failed.Refused = err.Error()
			}
			answer(failed)
		}
	})
}
