package audit

import (
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/index"
)

// Ledger holds one collection's audits, and the efforts that they have raised. It outlasts snapshots, since
// an effort is relative to each one's own calibration. It is safe for concurrent use.
type Ledger struct {
	auditor *Auditor
	rows    Rows
	// held is the share of the collection's shards that rows has.
	held float64

	mu       sync.Mutex // every search takes it
	accounts map[kind]*account
	// turns are the accounts with searches to audit, the next one first. So a rare kind is audited as often as a common one.
	turns        []*account
	pendingBytes int
	searches     int // since the accounts' counts were last halved
}

// NewLedger returns an empty ledger for a collection, of whose shards rows has the share held.
func (a *Auditor) NewLedger(rows Rows, held float64) *Ledger {
	return &Ledger{auditor: a, rows: rows, held: held, accounts: map[kind]*account{}}
}

// SetEffort has a query give each search the effort of its kind. With audited, it also offers the search for an audit;
// filterBytes is then the length of the filter's text. It does nothing to a query that does not leave its effort to Cairn.
func (l *Ledger) SetEffort(q *index.Query, audited bool, filterBytes int) {
	if misset := l.auditor.Misset; misset != nil {
		q.Effort = misset(new(*q))
	}
	q.Tune = l.tuner(*q, audited, filterBytes)
}

func (l *Ledger) tuner(q index.Query, audited bool, filterBytes int) func([]float32, index.Shape) float64 {
	if l.auditor.share == 0 || q.Beam > 0 || q.Exact || q.Recall >= 1 {
		return nil
	}
	q.Fields, q.ReturnVectors = nil, false
	size := filterExpansion * filterBytes
	for _, id := range q.Exclude {
		size += len(id)
	}
	return func(vector []float32, shape index.Shape) float64 {
		kind := kindOf(&q, shape)
		l.mu.Lock()
		defer l.mu.Unlock()
		a := l.accounts[kind]
		if a == nil {
			a = new(account)
			l.accounts[kind] = a
		}
		if audited {
			l.count(a)
			l.offer(a, vector, &q, size+4*len(vector))
		}
		return a.effort
	}
}

// searchesPerHalving is about how many of the latest searches give each kind its weight in the mean.
const searchesPerHalving = 1 << 14

func (l *Ledger) count(a *account) {
	a.searches++
	l.searches++
	if l.searches == searchesPerHalving {
		l.searches = 0
		for _, other := range l.accounts {
			other.searches = (other.searches + 1) / 2 // never down to no weight at all
		}
	}
}

// sample is a search that waits for its audit.
type sample struct {
	account *account
	vector  []float32
	query   index.Query
	bytes   int
	// effort is the account's, when the audit begins.
	effort float64
}

const (
	// maxPending is how many searches of a kind may wait. It lets one burst fill a window.
	maxPending = windowSize
	// maxPendingBytes bounds the waiting searches of a collection. A kind that has none may go on to twice
	// this, so that a busy kind cannot shut it out.
	maxPendingBytes = 4 << 20
	// filterExpansion is about how many times the size of its text a parsed filter takes.
	filterExpansion = 16
)

func (l *Ledger) offer(a *account, vector []float32, q *index.Query, size int) {
	var s *sample
	switch {
	case len(a.pending) == 0 && l.pendingBytes > 2*maxPendingBytes:
		return
	case len(a.pending) == 0:
		if len(l.turns) == 0 {
			l.auditor.enqueue(l)
		}
		l.turns = append(l.turns, a)
		fallthrough
	case len(a.pending) < maxPending && l.pendingBytes+size <= maxPendingBytes:
		a.pending = append(a.pending, sample{})
		s = &a.pending[len(a.pending)-1]
	default:
		// Replacing one at random keeps the sample recent, and favours no place in a batch.
		s = &a.pending[rand.IntN(len(a.pending))]
		if size > s.bytes && l.pendingBytes > 2*maxPendingBytes {
			return
		}
	}
	l.pendingBytes += size - s.bytes
	*s = sample{account: a, vector: append(s.vector[:0], vector...), query: *q, bytes: size}
}

// take removes a waiting search of the kind whose turn it is, if there is any.
func (l *Ledger) take() (s sample, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.turns) == 0 {
		return s, false
	}
	a := l.turns[0]
	l.turns = slices.Delete(l.turns, 0, 1)
	at := rand.IntN(len(a.pending))
	s = a.pending[at]
	s.effort, l.pendingBytes = a.effort, l.pendingBytes-s.bytes
	if a.pending = slices.Delete(a.pending, at, at+1); len(a.pending) == 0 {
		a.pending = nil
	} else {
		l.turns = append(l.turns, a)
	}
	return s, true
}

// Sleep frees the searches that wait, and all but the newest audits, for a collection that is going to sleep.
func (l *Ledger) Sleep() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.turns, l.pendingBytes = nil, 0
	for _, a := range l.accounts {
		a.pending, a.window = nil, slices.Clone(a.window[max(len(a.window)-fewestToJudge, 0):])
	}
}
