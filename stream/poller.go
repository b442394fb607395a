package stream

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
)

// pace is how a poller trades requests against delay.
type pace struct {
	// long and short are how long a broker may hold the main request and the newcomers'.
	long, short time.Duration
	// gap is the pause between requests.
	gap       time.Duration
	bytesEach int32
}

var (
	// The gap lets a reader that was just answered get back into the next request. One that misses
	// it goes unheard for the short wait at most, which is little beside a write to the store.
	readingPace = pace{long: 500 * time.Millisecond, short: 20 * time.Millisecond, gap: time.Millisecond, bytesEach: fetchBytes}
	// A request for thousands of partitions costs milliseconds at each end, so it is seldom repeated, and
	// the gap bounds that cost when topics stir one after another. A newcomer waits for short and gap at most.
	watchingPace = pace{long: 10 * time.Second, short: 300 * time.Millisecond, gap: 200 * time.Millisecond, bytesEach: 1}
)

// want is a wish to hear, once, when a partition has something at a place or cannot be read there.
type want struct {
	place
	answers chan<- answer // must have room
	inMain  bool          // guarded by the poller's lock
}

// answer ends a want. Its batches may be missing even though the partition has some.
type answer struct {
	fetched
	to      *want
	failure error // of the whole request
}

// poller waits for many partitions with one long Fetch request to each broker.
//
// A request cannot be changed once it is sent, and breaking it off costs the connection. So the wants
// that come meanwhile share a second, short request, which is repeated until the next main request takes
// them in. For a moment a want can be in both, and the first answer counts.
//
// A want leaves when it is answered, and nothing is fetched for it until its owner adds another. So an
// owner that is slow, or pauses after an error, costs the others nothing.
type poller struct {
	client *Client
	pace

	mu      sync.Mutex
	brokers map[string]*brokerPoll // those with wants, by address
}

type brokerPoll struct {
	ctx   context.Context // ends with the last want
	stop  context.CancelFunc
	addr  string
	wants map[*want]struct{}
	// servingNewcomers is whether the goroutine of the short requests runs.
	servingNewcomers bool
}

func newPoller(c *Client, pace pace) *poller {
	return &poller{client: c, pace: pace, brokers: map[string]*brokerPoll{}}
}

func (p *poller) add(w *want) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := p.brokers[w.leader.addr]
	if b == nil {
		b = &brokerPoll{addr: w.leader.addr, wants: map[*want]struct{}{}}
		b.ctx, b.stop = context.WithCancel(context.Background())
		p.brokers[w.leader.addr] = b
		go p.serveAll(b)
	} else if !b.servingNewcomers {
		b.servingNewcomers = true
		go p.serveNewcomers(b)
	}
	b.wants[w] = struct{}{}
}

// remove withdraws w, and reports whether it was still waiting. If so, it will get no answer.
func (p *poller) remove(w *want) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := p.brokers[w.leader.addr]
	if b == nil {
		return false
	}
	_, waiting := b.wants[w]
	delete(b.wants, w)
	if len(b.wants) == 0 {
		b.stop()
		delete(p.brokers, w.leader.addr)
	}
	return waiting
}

func (p *poller) serveAll(b *brokerPoll) {
	for b.ctx.Err() == nil {
		var wants []*want
		p.mu.Lock()
		for w := range b.wants {
			w.inMain = true
			wants = append(wants, w)
		}
		p.mu.Unlock()
		p.poll(b, wants, p.long)
		pause.For(b.ctx, p.gap)
	}
}

func (p *poller) serveNewcomers(b *brokerPoll) {
	for pause.For(b.ctx, p.gap) {
		var wants []*want
		p.mu.Lock()
		for w := range b.wants {
			if !w.inMain {
				wants = append(wants, w)
			}
		}
		b.servingNewcomers = len(wants) > 0
		p.mu.Unlock()
		if len(wants) == 0 {
			return
		}
		p.poll(b, wants, p.short)
	}
}

// poll makes one request, and answers the wants that it has news for.
//
// A request names a partition once, so of several wants for one partition only the earliest is asked
// for. The others are told no more than that the partition does not end at their offset.
func (p *poller) poll(b *brokerPoll, wants []*want, wait time.Duration) {
	slices.SortFunc(wants, func(x, y *want) int {
		return cmp.Or(cmp.Compare(x.topic, y.topic), cmp.Compare(x.partition, y.partition), cmp.Compare(x.offset, y.offset))
	})
	asked := func(i int) bool { return i == 0 || wants[i].topicPartition != wants[i-1].topicPartition }
	places := make([]place, 0, len(wants))
	for i, w := range wants {
		if asked(i) {
			places = append(places, w.place)
		}
	}
	reply, err := p.client.fetch(b.ctx, b.addr, places, wait, p.bytesEach)
	for i, w := range wants {
		f, answered := reply[w.topicPartition]
		news := f.err != nil || f.end > w.offset || len(f.batches) > 0
		if !asked(i) {
			news = f.err == nil && f.end != w.offset
			f = fetched{start: f.start, end: f.end}
		}
		if (err != nil || answered && news) && p.remove(w) {
			w.answers <- answer{fetched: f, to: w, failure: err}
		}
	}
}
