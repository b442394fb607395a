package query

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
	awake map[*served]residence
}

// residence is one awake collection's part.
type residence struct {
	bytes  int64
	pinned bool // it cannot sleep now, whether or not it has requests
	asked  bool // it has been told that it is surplus
}

// set records a collection's part. The caller holds the lock.
func (m *memory) set(c *served, r residence) {
	m.used += r.bytes - m.awake[c].bytes
	m.awake[c] = r
}

// reserve counts a collection that is about to wake, unless that would push another out.
func (m *memory) reserve(c *served, bytes int64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	others := m.used - m.awake[c].bytes
	fits := others == 0 || others+bytes <= m.limit
	if fits && c.ctx.Err() == nil { // one that has ended may have left already
		m.set(c, residence{bytes: bytes, pinned: true})
	}
	return fits
}

func (m *memory) leave(c *served) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.used -= m.awake[c].bytes
	delete(m.awake, c)
}

func (m *memory) inUse() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.used
}

// balance records what c takes, and reports whether it should sleep to bring the worker within its limit.
// It nudges the other collections that should, and each of those then asks for itself.
func (w *worker) balance(c *served, r residence) (surplus bool) {
	m := &w.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	m.set(c, r)
	for _, other := range w.surplus() {
		r := m.awake[other]
		if other == c {
			surplus = true
		} else if !r.asked { // or two that cannot go yet would nudge each other for ever
			signal(other.nudged)
		}
		r.asked = true
		m.awake[other] = r
	}
	return surplus
}

// surplus returns the least recently used collections that must sleep for the rest to fit. The most recently
// used is never among them, so one that is larger than the limit is still served. The caller holds memory's lock.
func (w *worker) surplus() (surplus []*served) {
	m := &w.memory
	excess := m.used - m.limit
	if excess <= 0 {
		return nil
	}
	type candidate struct {
		*served
		last time.Time
		busy bool
	}
	var all []candidate
	for c, r := range m.awake {
		if used := w.admission.usageOf(c); r.bytes > 0 {
			all = append(all, candidate{c, used.last, r.pinned || used.inHand() > 0})
		}
	}
	slices.SortFunc(all, func(a, b candidate) int { return cmp.Or(a.last.Compare(b.last), cmp.Compare(a.name, b.name)) })
	for _, c := range all[:len(all)-1] {
		if excess > 0 && !c.busy {
			surplus = append(surplus, c.served)
			excess -= m.awake[c.served].bytes
		}
	}
	return surplus
}

// walkBytes estimates, from a catalog alone, the memory that the worker's shards would take.
func (c *served) walkBytes(cat *collection.Catalog) (bytes int64) {
	for _, n := range c.local {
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
