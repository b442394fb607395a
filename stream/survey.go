package stream

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
)

const (
	// surveyEvery is how often all watched topics are looked up. Only added partitions wait for it: a
	// broker says at once when a topic is gone or a leader has moved.
	surveyEvery = 10 * time.Second
	// hurriedEvery is how often the topics that lack a leader are looked up.
	hurriedEvery = 500 * time.Millisecond
)

// layout is the leader of each of a topic's partitions, or why that is not known.
type layout struct {
	leaders []string
	err     error
}

// survey looks up the layouts of all watched topics in one request.
type survey struct {
	client  *Client
	hurried chan struct{} // tells the loop that some watch is in a hurry

	mu      sync.Mutex
	watches map[*watch]bool // true for those in a hurry
	stop    context.CancelFunc
}

func newSurvey(c *Client) *survey {
	return &survey{client: c, hurried: make(chan struct{}, 1), watches: map[*watch]bool{}}
}

func (s *survey) add(w *watch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.watches) == 0 {
		var ctx context.Context
		ctx, s.stop = context.WithCancel(context.Background())
		go s.run(ctx)
	}
	s.watches[w] = false
}

func (s *survey) remove(w *watch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.watches, w)
	if len(s.watches) == 0 {
		s.stop()
	}
}

// hurry asks for w's layout ahead of the next full survey.
func (s *survey) hurry(w *watch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watches[w] = true
	select {
	case s.hurried <- struct{}{}:
	default:
	}
}

func (s *survey) run(ctx context.Context) {
	ticker := time.NewTicker(surveyEvery)
	defer ticker.Stop()
	var warned time.Time
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			err = s.lookUp(ctx, s.due(true))
		case <-s.hurried:
			err = s.lookUp(ctx, s.due(false))
		}
		if err != nil && ctx.Err() == nil && time.Since(warned) > patience {
			warned = time.Now()
			s.client.log.Warn("cannot look up the watched Kafka topics; trying again", "error", err)
		}
		pause.For(ctx, hurriedEvery)
	}
}

// due returns the watches that are in a hurry, or all of them, by topic.
func (s *survey) due(all bool) map[string][]*watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	due := map[string][]*watch{}
	for w, hurried := range s.watches {
		if all || hurried {
			due[w.topic] = append(due[w.topic], w)
			s.watches[w] = false
		}
	}
	return due
}

// lookUp tells each watch its topic's layout. If the request fails, that says nothing about any one topic,
// so they all hear that there is no leader yet, and ask again.
func (s *survey) lookUp(ctx context.Context, due map[string][]*watch) error {
	if len(due) == 0 {
		return nil
	}
	layouts, err := s.client.layouts(ctx, slices.Collect(maps.Keys(due)))
	for topic, watches := range due {
		l, found := layouts[topic]
		if errors.Is(err, errClosed) {
			l.err = err
		} else if !found {
			l.err = errNoLeader
		}
		for _, w := range watches {
			select {
			case w.layouts <- l:
			default: // it has yet to take the last one, and a full survey will make up for this
			}
		}
	}
	return err
}

// layouts looks up many topics at once.
func (c *Client) layouts(ctx context.Context, topics []string) (map[string]layout, error) {
	res, err := c.metadata(ctx, topics)
	if err != nil {
		return nil, err
	}
	brokers, layouts := addresses(res), make(map[string]layout, len(topics))
	for _, topic := range res.Topics {
		leaders, err := leadersOf(topic, brokers)
		layouts[topic.Name] = layout{leaders, err}
	}
	return layouts, nil
}
