package stream

import (
	"context"
	"errors"

	"github.com/segmentio/kafka-go"
)

// Watch waits until a topic has something committed past the given offsets, one for each partition, or
// has another number of partitions. Then it returns nil. It returns an error if the topic is gone or
// denied, or no longer holds one of the offsets. It outlasts broker outages and follows leaders.
//
// All the calls of Watch on a Client share one request to each broker, so that thousands of quiet topics
// cost next to nothing. A write is noticed within about half a second, and added partitions within ten.
func (c *Client) Watch(ctx context.Context, topic string, offsets []int64) error {
	if err := checkTopic(topic); err != nil {
		return inTopic(err, "watch", topic)
	}
	w := &watch{
		client: c, topic: topic, offsets: offsets,
		wants: make([]*want, len(offsets)), answers: make(chan answer, len(offsets)), layouts: make(chan layout, 1),
	}
	return inTopic(w.run(ctx), "watch", topic)
}

// watch is one call of Watch.
type watch struct {
	client  *Client
	topic   string
	offsets []int64
	wants   []*want // nil for a partition whose leader is not known
	answers chan answer
	layouts chan layout
}

func (w *watch) run(ctx context.Context) error {
	c := w.client
	c.survey.add(w)
	defer c.survey.remove(w)
	defer func() {
		for _, want := range w.wants {
			if want != nil {
				c.watching.remove(want)
			}
		}
	}()

	c.mu.Lock()
	leaders := c.leaders[w.topic]
	c.mu.Unlock()
	if len(leaders) == len(w.offsets) {
		w.follow(leaders)
	} else {
		c.survey.hurry(w)
	}
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case l := <-w.layouts:
			switch {
			case transient(l.err):
				c.survey.hurry(w)
			case l.err != nil || len(l.leaders) != len(w.offsets):
				return l.err
			default:
				w.follow(l.leaders)
			}
		case a := <-w.answers:
			switch {
			case errors.Is(a.failure, errClosed):
				return a.failure
			case errors.Is(a.err, kafka.UnknownTopicOrPartition):
				return ErrNoTopic // even if it is back by now, it is another topic
			case a.failure == nil && !transient(a.err):
				return a.err
			}
			w.wants[a.to.partition] = nil
			c.survey.hurry(w)
		}
	}
}

// follow has each partition polled at its leader. A partition has one want at a time, counting one whose
// answer has yet to be read, so there is always room for answers.
func (w *watch) follow(leaders []string) {
	poller := w.client.watching
	for p, addr := range leaders {
		if old := w.wants[p]; old != nil && (old.addr == addr || !poller.remove(old)) {
			continue
		}
		if addr == "" {
			w.wants[p] = nil
			w.client.survey.hurry(w)
			continue
		}
		w.wants[p] = &want{place: place{topicPartition{w.topic, p}, w.offsets[p]}, addr: addr, answers: w.answers}
		poller.add(w.wants[p])
	}
}
