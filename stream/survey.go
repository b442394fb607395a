package stream

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
)

const (
	// surveyEvery is how often the brokers are counted. A leader that is frozen or cut off cannot say that it was
	// replaced, but it leaves the list of brokers, and that costs the same to ask for however many topics there are.
	surveyEvery = time.Second
	// hurriedEvery is the least time between surveys, for the topics that lack a leader.
	hurriedEvery = 500 * time.Millisecond
	// layoutLife is how long a layout is believed while the same brokers stand. As a rule only added
	// partitions wait for it: a broker says at once when a topic is gone or its leader has moved.
	layoutLife = 10 * time.Second
)

// follower hears of each look-up of a topic. News is called with the survey's lock held, and must not block.
type follower struct {
	topic string
	news  func(layout)
}

// survey holds the layouts, and keeps those that are followed up to date, all in one request.
type survey struct {
	client  *Client
	hurried chan struct{}

	mu        sync.Mutex
	layouts   map[string]layout
	doubted   map[string]bool
	followers map[string]map[*follower]struct{}
	stop      context.CancelFunc
}

func newSurvey(c *Client) *survey {
	return &survey{
		client: c, hurried: make(chan struct{}, 1),
		layouts: map[string]layout{}, doubted: map[string]bool{}, followers: map[string]map[*follower]struct{}{},
	}
}

// current returns a topic's last layout, and whether it is still to be believed.
func (s *survey) current(topic string) (layout, bool) {
	roster := s.client.brokers.version()
	s.mu.Lock()
	defer s.mu.Unlock()
	// The survey gets there first for a topic that is followed.
	return s.layouts[topic], s.fresh(topic, roster, layoutLife+2*surveyEvery)
}

func (s *survey) fresh(topic string, roster int, life time.Duration) bool {
	l, known := s.layouts[topic]
	return known && !s.doubted[topic] && l.roster == roster && time.Since(l.asked) < life
}

// record takes in a look-up, and returns what is now believed.
func (s *survey) record(topic string, l layout) layout {
	s.mu.Lock()
	defer s.mu.Unlock()
	l = l.succeeding(s.layouts[topic])
	switch {
	case l.err == nil:
		s.layouts[topic] = l
		delete(s.doubted, topic)
	case errors.Is(l.err, ErrNoTopic):
		delete(s.layouts, topic)
		delete(s.doubted, topic)
	default:
		s.doubted[topic] = true
	}
	s.tell(topic, l)
	return l
}

func (s *survey) tell(topic string, l layout) {
	for f := range s.followers[topic] {
		f.news(l)
	}
}

// doubt has the topic looked up before its layout is used again.
func (s *survey) doubt(topic string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.doubted[topic] = true
}

// hurry is doubt, for a follower that cannot go on until it has news.
func (s *survey) hurry(topic string) {
	s.doubt(topic)
	select {
	case s.hurried <- struct{}{}:
	default:
	}
}

// follow calls news with the topic's last layout, if it has one, and with each later one until unfollow.
func (s *survey) follow(topic string, news func(layout)) *follower {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.followers) == 0 {
		var ctx context.Context
		ctx, s.stop = context.WithCancel(context.Background())
		go s.run(ctx)
	}
	if s.followers[topic] == nil {
		s.followers[topic] = map[*follower]struct{}{}
	}
	f := &follower{topic, news}
	s.followers[topic][f] = struct{}{}
	if l, known := s.layouts[topic]; known {
		news(l)
	}
	return f
}

func (s *survey) unfollow(f *follower) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.followers[f.topic], f)
	if len(s.followers[f.topic]) == 0 {
		delete(s.followers, f.topic)
	}
	if len(s.followers) == 0 {
		s.stop()
	}
}

func (s *survey) run(ctx context.Context) {
	ticker := time.NewTicker(surveyEvery)
	defer ticker.Stop()
	var warned time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-s.hurried:
		}
		err := s.refresh(ctx)
		if err != nil && ctx.Err() == nil && time.Since(warned) > patience {
			warned = time.Now()
			s.client.log.Warn("cannot look up the Kafka topics; trying again", "error", err)
		}
		pause.For(ctx, hurriedEvery)
	}
}

// refresh looks up the followed topics that are due, and then all of them if that shows other brokers.
func (s *survey) refresh(ctx context.Context) error {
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
		for topic := range s.followers {
			s.tell(topic, layout{err: err})
		}
	}
	return err
}

func (s *survey) due() (topics []string) {
	roster := s.client.brokers.version()
	s.mu.Lock()
	defer s.mu.Unlock()
	for topic := range s.followers {
		if !s.fresh(topic, roster, layoutLife) {
			topics = append(topics, topic)
		}
	}
	return topics
}
