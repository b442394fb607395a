package audit

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/index"
)

// Rows is what a worker holds of one collection, as it is at each call. The methods are those of an index.
type Rows interface {
	Search(ctx context.Context, vector []float32, q index.Query) ([]index.Hit, error)
	Scan(ctx context.Context, vectors [][]float32, queries []index.Query) ([][]index.Hit, error)
}

// Ledger holds one collection's audits, and the efforts that follow from them. It outlasts snapshots, since
// an effort is relative to each one's own calibration. It is safe for concurrent use.
type Ledger struct {
	auditor *Auditor
	rows    Rows
	// held is the share of the collection's shards that rows has.
	held float64

	// classes is indexed by classOf. An element is set once, under queueMu.
	classes [kBands * targetBands * 2]atomic.Pointer[class]

	// Searches take queueMu, so it is only held for a moment. The slower work on the results is under mu.
	mu, queueMu  sync.Mutex
	turns        []*class // those with searches to audit, the next one first
	pendingBytes int
}

// NewLedger returns an empty ledger for a collection, of whose shards rows has the share held.
func (a *Auditor) NewLedger(rows Rows, held float64) *Ledger {
	return &Ledger{auditor: a, rows: rows, held: held}
}

// class is searches that are alike enough to share an effort.
type class struct {
	effort atomic.Uint64 // the bits of a float64

	pending []sample // guarded by the ledger's queueMu, and the rest by its mu
	window  window
	// owed is how many more audits it takes to make up for those that Rest forgot. Until then the effort stays.
	owed int
}

// Calibration already allows for k and the target, so a class can span a range of each.
const (
	kBands      = 9 // k within a factor of three: 1, 2 to 5, 6 to 15, and so on
	targetBands = 9 // misses within a factor of two: about 0.2, 0.6, 0.8, 0.9, 0.95, and so on
)

func classOf(q *index.Query) int {
	const log2Of3 = 1.585
	k := min(int(math.Log2(float64(kOf(q)))/log2Of3+0.5), kBands-1)
	target := min(int(0.2-math.Log2(1-targetOf(q))), targetBands-1)
	class := 2 * (k*targetBands + target)
	if q.Filter != nil {
		class++
	}
	return class
}

func kOf(q *index.Query) int          { return cmp.Or(q.K, index.DefaultK) }
func targetOf(q *index.Query) float64 { return cmp.Or(q.Recall, index.DefaultRecall) }

// Covers reports whether a query leaves its effort to Cairn, so that it is audited and tuned.
func (l *Ledger) Covers(q *index.Query) bool {
	return l.auditor.share > 0 && q.Beam == 0 && !q.Exact && q.Recall < 1
}

// Effort returns the effort for a query that the ledger covers.
func (l *Ledger) Effort(q *index.Query) float64 {
	if c := l.classes[classOf(q)].Load(); c != nil {
		return math.Float64frombits(c.effort.Load())
	}
	return 0
}

// sample is a search that waits for its audit.
type sample struct {
	class  *class
	vector []float32
	query  index.Query
	bytes  int
}

const (
	// maxPending is how many searches of a class may wait. It lets one burst give enough audits to act on.
	maxPending = 256
	// maxPendingBytes bounds the waiting searches of a collection. A class that has none may go on to twice
	// this, so that a busy class cannot shut it out.
	maxPendingBytes = 4 << 20
	// filterExpansion is about how many times the size of its text a parsed filter takes.
	filterExpansion = 16
)

// Record offers a search that the ledger covers for an audit. It copies the vector, and never waits for an audit.
// filterBytes is the length of the filter's text.
func (l *Ledger) Record(vector []float32, q *index.Query, filterBytes int) {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	slot := &l.classes[classOf(q)]
	if slot.Load() == nil {
		slot.Store(new(class))
	}
	c, size := slot.Load(), 4*len(vector)+filterExpansion*filterBytes
	var s *sample
	switch {
	case len(c.pending) == 0 && l.pendingBytes > 2*maxPendingBytes:
		return
	case len(c.pending) == 0:
		if len(l.turns) == 0 {
			l.auditor.enqueue(l)
		}
		l.turns = append(l.turns, c)
		fallthrough
	case len(c.pending) < maxPending && l.pendingBytes+size <= maxPendingBytes:
		c.pending = append(c.pending, sample{})
		s = &c.pending[len(c.pending)-1]
	default:
		// Replacing one at random keeps the sample recent, and favours no place in a batch.
		s = &c.pending[rand.IntN(len(c.pending))]
		if size > s.bytes && l.pendingBytes > 2*maxPendingBytes {
			return
		}
	}
	l.pendingBytes += size - s.bytes
	*s = sample{class: c, vector: append(s.vector[:0], vector...), query: *q, bytes: size}
	s.query.Fields, s.query.ReturnVectors = nil, false
}

// take removes up to n waiting searches, from the classes in turn, and reports whether any other waits.
func (l *Ledger) take(n int) (taken []sample, more bool) {
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	for len(taken) < n && len(l.turns) > 0 {
		c := l.turns[0]
		l.turns = slices.Delete(l.turns, 0, 1)
		at := rand.IntN(len(c.pending))
		taken = append(taken, c.pending[at])
		l.pendingBytes -= c.pending[at].bytes
		c.pending = slices.Delete(c.pending, at, at+1)
		if len(c.pending) > 0 {
			l.turns = append(l.turns, c)
		} else {
			c.pending = nil
		}
	}
	return taken, len(l.turns) > 0
}

func (l *Ledger) add(c *class, r result, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.window.add(r, now)
	if c.owed > 0 && c.window.missedSince.IsZero() {
		c.owed--
		return
	}
	c.owed = 0
	c.effort.Store(math.Float64bits(effortFor(c.window.results)))
}

// Rest frees the searches that wait, and all but the newest audits, for a collection that is going to sleep.
// Those few would not show that a low effort is enough. So each class keeps the effort that it has learnt
// until it has been audited about as much again, or is seen to miss its target.
func (l *Ledger) Rest() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queueMu.Lock()
	defer l.queueMu.Unlock()
	l.turns, l.pendingBytes = nil, 0
	for i := range l.classes {
		if c := l.classes[i].Load(); c != nil {
			forgotten := max(len(c.window.results)-fewestKept, 0)
			c.pending, c.window.results = nil, slices.Clone(c.window.results[forgotten:])
			c.owed = min(c.owed+forgotten, maxPending)
		}
	}
}

// windows calls f with each class's recent audits.
func (l *Ledger) windows(f func(*window)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.classes {
		if c := l.classes[i].Load(); c != nil && len(c.window.results) > 0 {
			f(&c.window)
		}
	}
}

// LiveRecall returns the mean recall of the recently audited searches at the default target, and their number.
func (l *Ledger) LiveRecall() (recall float64, queries int) {
	now := time.Now()
	l.windows(func(w *window) {
		for _, r := range w.recent(now) {
			if r.target == index.DefaultRecall {
				recall += r.got
				queries++
			}
		}
	})
	return recall / float64(max(queries, 1)), queries
}

// Problems describes each class of searches whose target stays missed.
func (l *Ledger) Problems() (problems []string) {
	now := time.Now()
	l.windows(func(w *window) {
		if !w.staysMissed(now) {
			return
		}
		last, kind := w.results[len(w.results)-1], "searches"
		if last.filtered {
			kind = "filtered searches"
		}
		problems = append(problems, fmt.Sprintf(
			"%s with k=%d ask for a recall of %g, and audits show that they get %.2f: run 'cairn build --force', or search with exact",
			kind, last.k, last.target, last.target+summarise(w.results, (*result).surplus).mean))
	})
	return problems
}
