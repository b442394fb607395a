package stream

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
)

// pollTiming is how a poller trades requests against delay.
type pollTiming struct {
	// long and short are how long a broker may hold the main request and the newcomers'.
	long, short time.Duration
	// gap is the pause between requests.
	gap       time.Duration
	bytesEach int32
}

var (
	// The gap lets a reader that was just answered get back into the next request. One that misses
	// it goes unheard for the short wait at most, which is little beside a write to the store.
	readTiming = pollTiming{long: 500 * time.Millisecond, short: 20 * time.Millisecond, gap: time.Millisecond, bytesEach: fetchBytes}
	// A request for thousands of partitions costs milliseconds at each end, so it is seldom repeated, and
	// the gap bounds that cost when topics get writes one after another. A newcomer waits for short and gap at most.
	watchTiming = pollTiming{long: 10 * time.Second, short: 300 * time.Millisecond, gap: 200 * time.Millisecond, bytesEach: 1}
)

// waiter asks to be told, once, when a partition has something at a position or cannot be read there.
type waiter struct {
	position
	results chan<- pollResult // must have room
	inMain  bool              // guarded by the poller's lock
}

// pollResult ends a waiter. Its batches may be missing even though the partition has some.
type pollResult struct {
	fetched
	to      *waiter
	failure error // of the whole request
}

// poller waits for many partitions with one long Fetch request to each broker.
//
// A request cannot be changed once it is sent, and breaking it off costs the connection. So the waiters
// that come meanwhile share a second, short request, which is repeated until the next main request takes
// them in. For a moment a waiter can be in both, and the first answer counts.
//
// A waiter leaves when it is answered, and nothing is fetched for it until its owner adds another. So an
// owner that is slow, or pauses after an error, costs the others nothing.
type poller struct {
	client *Client
	pollTiming

	mu      sync.Mutex
	brokers map[string]*brokerPoll // those with waiters, by address
}

type brokerPoll struct {
	ctx     context.Context // ends with the last waiter
	stop    context.CancelFunc
	addr    string
	waiters map[*waiter]struct{}
	// servingNewcomers is whether the goroutine of the short requests runs.
	servingNewcomers bool
}

func newPoller(c *Client, timing pollTiming) *poller {
	return &poller{client: c, pollTiming: timing, brokers: map[string]*brokerPoll{}}
}

func (p *poller) add(w *waiter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := p.brokers[w.leader.addr]
	if b == nil {
		b = &brokerPoll{addr: w.leader.addr, waiters: map[*waiter]struct{}{}}
		b.ctx, b.stop = context.WithCancel(context.Background())
		p.brokers[w.leader.addr] = b
		go p.serveAll(b)
	} else if !b.servingNewcomers {
		b.servingNewcomers = true
		go p.serveNewcomers(b)
	}
	b.waiters[w] = struct{}{}
}

// remove withdraws w, and reports whether it was still waiting. If so, it will get no answer.
func (p *poller) remove(w *waiter) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := p.brokers[w.leader.addr]
	if b == nil {
		return false
	}
	_, waiting := b.waiters[w]
	delete(b.waiters, w)
	if len(b.waiters) == 0 {
		b.stop()
		delete(p.brokers, w.leader.addr)
	}
	return waiting
}

func (p *poller) serveAll(b *brokerPoll) {
	for b.ctx.Err() == nil {
		var waiters []*waiter
		p.mu.Lock()
		for w := range b.waiters {
			w.inMain = true
			waiters = append(waiters, w)
		}
		p.mu.Unlock()
		p.poll(b, waiters, p.long)
		pause.For(b.ctx, p.gap)
	}
}

func (p *poller) serveNewcomers(b *brokerPoll) {
	for pause.For(b.ctx, p.gap) {
		var waiters []*waiter
		p.mu.Lock()
		for w := range b.waiters {
			if !w.inMain {
				waiters = append(waiters, w)
			}
		}
		b.servingNewcomers = len(waiters) > 0
		p.mu.Unlock()
		if len(waiters) == 0 {
			return
		}
		p.poll(b, waiters, p.short)
	}
}

// poll makes one request, and answers the waiters that it has news for.
//
// A request names a partition once, so of several waiters for one partition only the earliest is asked
// for. The others are told no more than that the partition does not end at their offset.
func (p *poller) poll(b *brokerPoll, waiters []*waiter, wait time.Duration) {
	slices.SortFunc(waiters, func(x, y *waiter) int {
		return cmp.Or(cmp.Compare(x.topic, y.topic), cmp.Compare(x.partition, y.partition), cmp.Compare(x.offset, y.offset))
	})
	asked := func(i int) bool { return i == 0 || waiters[i].topicPartition != waiters[i-1].topicPartition }
	positions := make([]position, 0, len(waiters))
	for i, w := range waiters {
		if asked(i) {
			positions = append(positions, w.position)
		}
	}
	reply, err := p.client.fetch(b.ctx, b.addr, positions, wait, p.bytesEach)
	for i, w := range waiters {
		f, answered := reply[w.topicPartition]
		news := f.err != nil || f.end > w.offset || len(f.batches) > 0
		if !asked(i) {
			news = f.err == nil && f.end != w.offset
			f = fetched{start: f.start, end: f.end}
		}
		if (err != nil || answered && news) && p.remove(w) {
			w.results <- pollResult{fetched: f, to: w, failure: err}
		}
	}
}
