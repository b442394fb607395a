package query

import (
	"container/list"
	"context"
	"hash/maphash"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/protocol"
)

// stage is where a request is. Each has its own budget, so that requests that wait for a write or
// for another worker can neither fill the queue nor crowd each other out.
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
	key     requestKey

	// These are for the stages that wait. Held ends if another collection's request takes the job's place.
	place   *list.Element
	held    context.Context
	pushOut context.CancelFunc
}

// requestKey is the same for all the copies of a request. It has the subject and the body as well as the caller's
// token, so that a caller who reuses a token cannot make another's request pass for a copy of its own. A copy
// never changes where the answer goes.
type requestKey struct {
	subject, token string
	replyTo        string // in place of a token, which older clients do not send
	body           uint64
}

var bodySeed = maphash.MakeSeed()

func keyOf(msg *nats.Msg) requestKey {
	key := requestKey{subject: msg.Subject, token: msg.Header.Get(protocol.RequestHeader), body: maphash.Bytes(bodySeed, msg.Data)}
	if key.token == "" {
		key.replyTo = msg.Reply
	}
	return key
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
	holders [stages]holders
	head    time.Time // about when the oldest queued request arrived
	keys    map[requestKey]int
	closed  bool
	held    sync.WaitGroup
}

func newAdmission(limit int) *admission {
	return &admission{limit: limit, keys: map[requestKey]int{}, holders: [stages]holders{waiting: {}, fanningOut: {}}}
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
	case a.count[queued] >= a.limit, a.bytes[queued] >= stageBytes:
		return errOverloaded
	case a.count[queued] >= standingLength && j.arrived.Sub(a.head) > standingDelay:
		return errOverloaded
	}
	j.stage, j.bytes = queued, len(j.msg.Data)
	a.add(j, 1)
	j.served.usage.last = j.arrived
	a.keys[j.key]++
	a.held.Add(1)
	return nil
}

func (a *admission) add(j *job, n int) {
	a.tally.add(j, n)
	j.served.usage.add(j, n)
	if !j.stage.waits() {
		return
	}
	if n > 0 {
		a.holders[j.stage].add(j)
	} else {
		a.holders[j.stage].remove(j)
	}
}

func (a *admission) place(j *job, to stage) {
	a.add(j, -1)
	j.stage = to
	a.add(j, 1)
}

// move takes j to another stage, if that has room.
func (a *admission) move(j *job, to stage) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if to.waits() {
		if !a.makeRoom(j.served, to) {
			return false
		}
		j.held, j.pushOut = context.WithCancel(context.Background())
	}
	if j.stage == queued {
		a.head = j.arrived
	}
	a.place(j, to)
	return true
}

// grow counts more bytes for j, if its stage has room.
func (a *admission) grow(j *job, bytes int) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !j.stage.waits() || !a.makeRoomForBytes(j.served, j.stage) {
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
	if n := a.keys[j.key]; n > 1 {
		a.keys[j.key] = n - 1
	} else {
		delete(a.keys, j.key)
	}
	a.held.Done()
}

// holds reports whether a copy of a request is being worked on.
func (a *admission) holds(key requestKey) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.keys[key] > 0
}

func (a *admission) counts() [stages]int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.count
}

// runningBeside counts the other requests that are in the pool.
func (a *admission) runningBeside(j *job) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	if j.stage == running {
		return a.count[running] - 1
	}
	return a.count[running]
}

// drain admits no more, and waits for what was admitted.
func (a *admission) drain() {
	a.mu.Lock()
	a.closed = true
	a.mu.Unlock()
	a.held.Wait()
}
