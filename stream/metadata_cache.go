package stream

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
)

const (
	// refreshEvery is how often the brokers are counted. A leader that is frozen or cut off cannot say that it was
	// replaced, but it leaves the list of brokers, and that costs the same to ask for however many topics there are.
	refreshEvery = time.Second
	// minRefreshGap is the least time between refreshes, for the topics that lack a leader.
	minRefreshGap = 500 * time.Millisecond
	// layoutTTL is how long a layout is believed while the same brokers stand. As a rule only added
	// partitions wait for it: a broker says at once when a topic is gone or its leader has moved.
	layoutTTL = 10 * time.Second
)

// subscriber hears of each look-up of a topic. Its update is called with the cache's lock held, and must not block.
type subscriber struct {
	topic  string
	update func(layout)
}

// metadataCache holds the layouts, and keeps those with subscribers up to date, all in one request.
type metadataCache struct {
	client     *Client
	refreshNow chan struct{}

	mu          sync.Mutex
	layouts     map[string]layout
	invalid     map[string]bool
	subscribers map[string]map[*subscriber]struct{}
	stop        context.CancelFunc
}

func newMetadataCache(c *Client) *metadataCache {
	return &metadataCache{
		client: c, refreshNow: make(chan struct{}, 1),
		layouts: map[string]layout{}, invalid: map[string]bool{}, subscribers: map[string]map[*subscriber]struct{}{},
	}
}

// current returns a topic's last layout, and whether it is still to be believed.
func (s *metadataCache) current(topic string) (layout, bool) {
	brokersVersion := s.client.brokers.version()
	s.mu.Lock()
	defer s.mu.Unlock()
	// The refresh gets there first for a topic that has subscribers.
	return s.layouts[topic], s.fresh(topic, brokersVersion, layoutTTL+2*refreshEvery)
}

func (s *metadataCache) fresh(topic string, brokersVersion int, life time.Duration) bool {
	l, known := s.layouts[topic]
	return known && !s.invalid[topic] && l.brokersVersion == brokersVersion && time.Since(l.asked) < life
}

// record takes in a look-up, and returns what is now believed.
func (s *metadataCache) record(topic string, l layout) layout {
	s.mu.Lock()
	defer s.mu.Unlock()
	l = l.mergeInto(s.layouts[topic])
	switch {
	case l.err == nil:
		s.layouts[topic] = l
		delete(s.invalid, topic)
	case errors.Is(l.err, ErrNoTopic):
		delete(s.layouts, topic)
		delete(s.invalid, topic)
	default:
		s.invalid[topic] = true
	}
	s.notify(topic, l)
	return l
}

func (s *metadataCache) notify(topic string, l layout) {
	for f := range s.subscribers[topic] {
		f.update(l)
	}
}

// invalidate has the topic looked up before its layout is used again.
func (s *metadataCache) invalidate(topic string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.invalid[topic] = true
}

// refreshSoon is invalidate, for a subscriber that cannot go on until it has news.
func (s *metadataCache) refreshSoon(topic string) {
	s.invalidate(topic)
	select {
	case s.refreshNow <- struct{}{}:
	default:
	}
}

// subscribe calls update with the topic's last layout, if it has one, and with each later one until unsubscribe.
func (s *metadataCache) subscribe(topic string, update func(layout)) *subscriber {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.subscribers) == 0 {
		var ctx context.Context
		ctx, s.stop = context.WithCancel(context.Background())
		go s.run(ctx)
	}
	if s.subscribers[topic] == nil {
		s.subscribers[topic] = map[*subscriber]struct{}{}
	}
	f := &subscriber{topic, update}
	s.subscribers[topic][f] = struct{}{}
	if l, known := s.layouts[topic]; known {
		update(l)
	}
	return f
}

func (s *metadataCache) unsubscribe(f *subscriber) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.subscribers[f.topic], f)
	if len(s.subscribers[f.topic]) == 0 {
		delete(s.subscribers, f.topic)
	}
	if len(s.subscribers) == 0 {
		s.stop()
	}
}

func (s *metadataCache) run(ctx context.Context) {
	ticker := time.NewTicker(refreshEvery)
	defer ticker.Stop()
	var warned time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-s.refreshNow:
		}
		err := s.refresh(ctx)
		if err != nil && ctx.Err() == nil && time.Since(warned) > patience {
			warned = time.Now()
			s.client.log.Warn("cannot look up the Kafka topics; trying again", "error", err)
		}
		pause.For(ctx, minRefreshGap)
	}
}

// refresh looks up the subscribers' topics that are due, and then all of them if that shows other brokers.
func (s *metadataCache) refresh(ctx context.Context) error {
	// The brokers take turns, since two that are cut off together confirm each other.
	brokers := s.client.brokers
	brokers.demote(brokers.inOrder()[0])
	before := brokers.version()
	_, err := s.client.lookUp(ctx, s.due()...)
	if err == nil && brokers.version() != before {
		_, err = s.client.lookUp(ctx, s.due()...)
	}
	if errors.Is(err, errClosed) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for topic := range s.subscribers {
			s.notify(topic, layout{err: err})
		}
	}
	return err
}

func (s *metadataCache) due() (topics []string) {
	brokersVersion := s.client.brokers.version()
	s.mu.Lock()
	defer s.mu.Unlock()
	for topic := range s.subscribers {
		if !s.fresh(topic, brokersVersion, layoutTTL) {
			topics = append(topics, topic)
		}
	}
	return topics
}
