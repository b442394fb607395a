// Package admit decides which requests a query worker takes on, and bounds those that it holds, in number and in bytes.
package admit

import (
	"container/list"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/protocol"
)

// Stage is where a request is. Each has its own budget, so that requests that wait for a write or
// for another worker can neither fill the queue nor crowd each other out.
type Stage int

// The stages.
const (
	Queued     Stage = iota // for the pool
	Running                 // in the pool, whose size is the bound
	Waiting                 // for a write, a snapshot to load, or room for a large filter
	FanningOut              // for other shards
	stages
)

func (s Stage) String() string {
	return [stages]string{"queued", "running", "waiting", "fanning_out"}[s]
}

const (
	stageBytes = 32 << 20
	// A queue that is this long, and whose head has waited this long, is not being worked off.
	standingLength = 64
	standingDelay  = time.Second
)

// The refusals.
var (
	ErrOverloaded = protocol.Errorf(protocol.Overloaded, "the query worker is overloaded: retry after a pause, or start more workers")
	ErrStopping   = protocol.Errorf(protocol.Unavailable, "the query worker is stopping")
)

// Queue holds a worker's requests from their arrival to their reply.
type Queue struct {
	limit int
	held  sync.WaitGroup

	mu      sync.Mutex
	arrival sync.Cond
	total   load
	tickets [stages]list.List // oldest first
	closed  bool
}

// NewQueue returns a queue in which limit requests may wait for the pool.
func NewQueue(limit int) *Queue {
	q := &Queue{limit: limit}
	q.arrival.L = &q.mu
	return q
}

// load is the requests in each stage.
type load struct{ count, bytes [stages]int }

// Ticket is a request's place in a queue. The caller sets the exported fields, before Admit.
type Ticket struct {
	Request any // the caller's own
	Account *Account
	Arrived time.Time
	Bytes   int

	stage     Stage
	place     *list.Element
	interrupt func()
	evicted   bool
}

func (q *Queue) count(t *Ticket, n int) {
	for _, l := range []*load{&q.total, &t.Account.load} {
		l.count[t.stage] += n
		l.bytes[t.stage] += n * t.Bytes
	}
}

func (q *Queue) enter(t *Ticket, s Stage) {
	t.stage, t.place = s, q.tickets[s].PushBack(t)
	q.count(t, 1)
}

func (q *Queue) leave(t *Ticket) {
	q.tickets[t.stage].Remove(t.place)
	q.count(t, -1)
}

// Admit queues a request for the pool, or says why not.
func (q *Queue) Admit(t *Ticket) *protocol.Error {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch n := q.total.count[Queued]; {
	case q.closed:
		return ErrStopping
	case n >= q.limit, q.total.bytes[Queued] >= stageBytes:
		return ErrOverloaded
	case n >= standingLength && t.Arrived.Sub(q.head().Arrived) > standingDelay:
		return ErrOverloaded
	}
	q.enter(t, Queued)
	t.Account.last = t.Arrived
	q.held.Add(1)
	q.arrival.Signal()
	return nil
}

func (q *Queue) head() *Ticket { return q.tickets[Queued].Front().Value.(*Ticket) }

// Next waits for a request for a member of the pool to run. It returns nil once the queue is closed and empty.
func (q *Queue) Next() *Ticket {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.total.count[Queued] == 0 {
		if q.closed {
			return nil
		}
		q.arrival.Wait()
	}
	t := q.head()
	q.leave(t)
	q.enter(t, Running)
	return t
}

// Finish gives up a request's place.
func (q *Queue) Finish(t *Ticket) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.leave(t)
	q.held.Done()
}

// Holds reports whether any request in hand matches. Only resends ask, so requests are not indexed for it.
func (q *Queue) Holds(match func(request any) bool) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	for s := range q.tickets {
		for e := q.tickets[s].Front(); e != nil; e = e.Next() {
			if match(e.Value.(*Ticket).Request) {
				return true
			}
		}
	}
	return false
}

// Counts returns the number of requests in each Stage.
func (q *Queue) Counts() [stages]int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.total.count
}

// Close admits no more, and waits for what was admitted.
func (q *Queue) Close() {
	q.mu.Lock()
	q.closed = true
	q.arrival.Broadcast()
	q.mu.Unlock()
	q.held.Wait()
}
