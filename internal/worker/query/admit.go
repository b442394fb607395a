package query

import (
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/protocol"
)

// stage is where a request is. Each has its own budget, so that requests that wait for a write or
// for another worker can neither fill the queue nor crowd each other out. A wait can be
// endless, so the budgets for waiting are also shared out among the collections.
type stage int

const (
	queued     stage = iota // for the pool
	running                 // in the pool, whose size is the bound
	waiting                 // for a write, a retained snapshot to load, or room for a large filter
	fanningOut              // for other shards
	stages
)

var stageNames = [stages]string{"queued", "running", "waiting", "fanning_out"}

const (
	stageBytes = 32 << 20
	// A queue that is this long, and whose head has waited this long, is not being worked off.
	standingLength = 64
	standingDelay  = time.Second
)

// job is a request that has been admitted.
type job struct {
	*endpoint
	msg     *nats.Msg
	arrived time.Time
	stage   stage
	bytes   int // what it counts for in its stage
}

// tally is the requests in each stage.
type tally struct{ count, bytes [stages]int }

func (t *tally) add(j *job, n int) {
	t.count[j.stage] += n
	t.bytes[j.stage] += n * j.bytes
}

// usage is what one collection has of the worker's requests. Admission's lock guards it.
type usage struct {
	tally
	last time.Time // when the newest arrived
}

func (u usage) inHand() (n int) {
	for _, count := range u.count {
		n += count
	}
	return n
}

// admission bounds the requests that a worker holds, in number and in bytes.
type admission struct {
	limit int

	mu sync.Mutex
	tally
	head    time.Time      // about when the oldest queued request arrived
	replies map[string]int // the reply subjects of the requests held
	closed  bool
	held    sync.WaitGroup
}

var (
	errOverloaded = protocol.Errorf(protocol.Overloaded, "the query worker is overloaded: retry after a pause, or start more workers")
	errStopping   = protocol.Errorf(protocol.Unavailable, "the query worker is stopping")
)

// admit counts j as queued, or says why not.
func (a *admission) admit(j *job) *protocol.Error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.count[queued] == 0 {
		a.head = j.arrived
	}
	switch {
	case a.closed:
		return errStopping
	case a.full(j, queued), a.count[queued] >= standingLength && j.arrived.Sub(a.head) > standingDelay:
		return errOverloaded
	}
	j.stage, j.bytes = queued, len(j.msg.Data)
	a.add(j, 1)
	j.served.usage.last = j.arrived
	a.replies[j.msg.Reply]++
	a.held.Add(1)
	return nil
}

// full reports whether a stage has no room for j.
func (a *admission) full(j *job, s stage) bool {
	switch s {
	case queued:
		return a.count[s] >= a.limit || a.bytes[s] >= stageBytes
	case running:
		return false
	default:
		own := &j.served.usage
		return hasItsShare(own.count[s], a.count[s], a.limit) || hasItsShare(own.bytes[s], a.bytes[s], stageBytes)
	}
}

// hasItsShare reports whether a collection already holds as much as is still free, out of twice the limit.
// So one alone can reach the limit, n that are all stuck settle at 2/(n+1) of it each, and as much again
// stays free for the others.
func hasItsShare(own, all, limit int) bool { return own >= 2*limit-all }

func (a *admission) add(j *job, n int) {
	a.tally.add(j, n)
	j.served.usage.add(j, n)
}

// move takes j to another stage, if that has room.
func (a *admission) move(j *job, to stage) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.full(j, to) {
		return false
	}
	if j.stage == queued {
		a.head = j.arrived
	}
	a.add(j, -1)
	j.stage = to
	a.add(j, 1)
	return true
}

// grow counts more bytes for j, if its stage has room.
func (a *admission) grow(j *job, bytes int) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if hasItsShare(j.served.usage.bytes[j.stage], a.bytes[j.stage], stageBytes) {
		return false
	}
	a.add(j, -1)
	j.bytes += bytes
	a.add(j, 1)
	return true
}

// redirect gives j to another collection's endpoint.
func (a *admission) redirect(j *job, to *endpoint) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.add(j, -1)
	j.endpoint = to
	a.add(j, 1)
	j.served.usage.last = time.Now()
}

func (a *admission) usageOf(c *served) usage {
	a.mu.Lock()
	defer a.mu.Unlock()
	return c.usage
}

// ifUnused calls f if c has no request in hand, and none has come since the last one that the caller knows
// of. None is admitted meanwhile.
func (a *admission) ifUnused(c *served, last time.Time, f func()) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	unused := c.usage.inHand() == 0 && c.usage.last.Equal(last)
	if unused {
		f()
	}
	return unused
}

func (a *admission) finish(j *job) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.add(j, -1)
	if n := a.replies[j.msg.Reply]; n > 1 {
		a.replies[j.msg.Reply] = n - 1
	} else {
		delete(a.replies, j.msg.Reply)
	}
	a.held.Done()
}

// holds reports whether a request with this reply subject is being worked on.
func (a *admission) holds(reply string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.replies[reply] > 0
}

func (a *admission) counts() [stages]int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.count
}

// drain admits no more, and waits for what was admitted.
func (a *admission) drain() {
	a.mu.Lock()
	a.closed = true
	a.mu.Unlock()
	a.held.Wait()
}
