package stream

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/segmentio/kafka-go"
)

// Watch waits until a topic has something committed past the given offsets, one for each partition, or
// has another number of partitions. Then it returns nil. It returns an error if the topic is gone or
// denied, or no longer holds one of the offsets. It outlasts outages of the cluster and follows leaders, but
// gives up on a partition that cannot be read for 30 s while the cluster answers.
//
// All the calls of Watch on a Client share one request to each broker, so that thousands of quiet topics
// cost next to nothing. A write is noticed within about half a second, and added partitions within ten.
func (c *Client) Watch(ctx context.Context, topic string, offsets []int64) error {
	if err := checkTopic(topic); err != nil {
		return inTopic(err, "watch", topic)
	}
	w := &watch{
		client: c, topic: topic, offsets: offsets, leaders: make([]leader, len(offsets)),
		wants: make([]*want, len(offsets)), answers: make(chan answer, len(offsets)), layouts: make(chan layout, 1),
	}
	return inTopic(w.run(ctx), "watch", topic)
}

// watch is one call of Watch.
type watch struct {
	client  *Client
	topic   string
	offsets []int64
	leaders []leader // the last that each partition was polled at
	wants   []*want  // nil for a partition that is not being polled
	answers chan answer
	layouts chan layout
	// The last spell of failures, which ends after patience without one.
	firstFailure, lastFailure time.Time
}

func (w *watch) run(ctx context.Context) error {
	c := w.client
	defer c.survey.unfollow(c.survey.follow(w.topic, w.hear))
	defer func() {
		for _, want := range w.wants {
			if want != nil {
				c.watching.remove(want)
			}
		}
	}()
	if l, _ := c.survey.current(w.topic); len(l.leaders) != len(w.offsets) {
		w.forget() // it may be from before the caller counted
		c.survey.hurry(w.topic)
	}
	for {
		var err error
		select {
		case <-ctx.Done():
			return ctx.Err()
		case l := <-w.layouts:
			err = l.err
			if err == nil && len(l.leaders) != len(w.offsets) {
				return nil
			} else if err == nil {
				err = w.follow(ctx, l.leaders)
			}
		case a := <-w.answers:
			w.wants[a.to.partition] = nil
			switch {
			case errors.Is(a.err, kafka.UnknownTopicOrPartition):
				return ErrNoTopic // even if it is back by now, it is another topic
			case a.failure == nil && a.err == nil:
				return nil
			}
			err = cmp.Or(a.failure, a.err)
		}
		if err != nil && !w.retry(err) {
			return err
		}
	}
}

// retry has the topic looked up again, unless that is no use. Each failure but the first follows a look-up
// that was answered, so an outage of the whole cluster counts as one.
func (w *watch) retry(err error) bool {
	now := time.Now()
	if now.Sub(w.lastFailure) > patience {
		w.firstFailure = now
	}
	w.lastFailure = now
	w.client.survey.hurry(w.topic)
	return transient(err) && now.Sub(w.firstFailure) < w.client.watchPatience
}

// hear keeps the latest layout for run.
func (w *watch) hear(l layout) {
	w.forget()
	w.layouts <- l
}

func (w *watch) forget() {
	select {
	case <-w.layouts:
	default:
	}
}

// follow has each partition polled at its leader. A partition has one want at a time, counting one whose
// answer has yet to be read, so there is always room for answers.
func (w *watch) follow(ctx context.Context, leaders []leader) (failure error) {
	poller := w.client.watching
	for p, lead := range leaders {
		if old := w.wants[p]; old != nil && (old.leader == lead || !poller.remove(old)) {
			continue
		}
		w.wants[p] = nil
		at := place{topicPartition{w.topic, p}, w.offsets[p], lead}
		err := w.validate(ctx, at)
		if transient(err) {
			failure = err
			continue
		} else if err != nil {
			return err
		}
		w.leaders[p], w.wants[p] = lead, &want{place: at, answers: w.answers}
		poller.add(w.wants[p])
	}
	return failure
}

// validate checks that a partition's new leader has all that the last one had. If it has less, other
// messages could fill it up to the watched offset unseen.
func (w *watch) validate(ctx context.Context, at place) error {
	last := w.leaders[at.partition]
	switch {
	case at.leader.topicID.differs(last.topicID):
		return ErrNoTopic
	case at.leader.addr == "":
		return errNoLeader
	case at.offset == 0 || last.addr == "" || last.epoch == noEpoch || last.epoch >= at.leader.epoch:
		return nil
	}
	return w.client.whileLeading(ctx, at.topicPartition, at.leader, func(ctx context.Context, _ leader) error {
		end, lost, err := w.client.lostFrom(ctx, at, last.epoch)
		if lost {
			return &RangeError{Topic: at.topic, Partition: at.partition, Offset: at.offset, End: end}
		}
		return err
	})
}
