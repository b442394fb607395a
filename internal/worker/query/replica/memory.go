package replica

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
)

// memory keeps count of what the awake collections take. It only advises: each follower puts itself to sleep.
type memory struct {
	limit int64

	mu    sync.Mutex
	used  int64
	awake map[*Replica]residence
}

// residence is one awake collection's part.
type residence struct {
	bytes  int64
	pinned bool // it cannot sleep now, whether or not it has requests
	asked  bool // it has been told that it is surplus
}

// set records a collection's part. The caller holds the lock.
func (m *memory) set(r *Replica, res residence) {
	m.used += res.bytes - m.awake[r].bytes
	m.awake[r] = res
}

// reserve counts a collection that is about to wake, unless that would push another out.
func (m *memory) reserve(r *Replica, bytes int64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	others := m.used - m.awake[r].bytes
	fits := others == 0 || others+bytes <= m.limit
	if fits && r.ctx.Err() == nil { // one that has ended may have left already
		m.set(r, residence{bytes: bytes, pinned: true})
	}
	return fits
}

func (m *memory) leave(r *Replica) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.used -= m.awake[r].bytes
	delete(m.awake, r)
}

func (m *memory) inUse() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.used
}

// balance records what r takes, and reports whether it should sleep to bring the worker within its limit.
// It nudges the other collections that should, and each of those then asks for itself.
func (m *memory) balance(r *Replica, res residence) (surplus bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.set(r, res)
	for _, other := range m.surplus() {
		res := m.awake[other]
		if other == r {
			surplus = true
		} else if !res.asked { // or two that cannot go yet would nudge each other for ever
			signal(other.nudged)
		}
		res.asked = true
		m.awake[other] = res
	}
	return surplus
}

// surplus returns the least recently used collections that must sleep for the rest to fit. The most recently
// used is never among them, so one that is larger than the limit is still served. The caller holds the lock.
func (m *memory) surplus() (surplus []*Replica) {
	excess := m.used - m.limit
	if excess <= 0 {
		return nil
	}
	type candidate struct {
		*Replica
		last time.Time
		busy bool
	}
	var all []candidate
	for r, res := range m.awake {
		if busy, last := r.Account.Usage(); res.bytes > 0 {
			all = append(all, candidate{r, last, res.pinned || busy})
		}
	}
	slices.SortFunc(all, func(a, b candidate) int { return cmp.Or(a.last.Compare(b.last), cmp.Compare(a.Name, b.Name)) })
	for _, r := range all[:len(all)-1] {
		if excess > 0 && !r.busy {
			surplus = append(surplus, r.Replica)
			excess -= m.awake[r.Replica].bytes
		}
	}
	return surplus
}

// walkBytes estimates, from a catalog alone, the memory that the worker's shards would take.
func (r *Replica) walkBytes(cat *collection.Catalog) (bytes int64) {
	for _, n := range r.Local {
		if part := cat.ServingPart(n); part != nil {
			bytes += cmp.Or(part.Info.WalkBytes, part.Info.Bytes) // a part too small for a graph is scanned
		}
	}
	return bytes
}

func footprint(shards []*shard) (bytes int64) {
	for _, s := range shards {
		bytes += s.Index.Footprint()
	}
	return bytes
}
