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
		return topicError(err, "watch", topic)
	}
	w := &watch{
		client: c, topic: topic, offsets: offsets, leaders: make([]leader, len(offsets)),
		waiters: make([]*waiter, len(offsets)), results: make(chan pollResult, len(offsets)), layouts: make(chan layout, 1),
	}
	return topicError(w.run(ctx), "watch", topic)
}

// watch is one call of Watch.
type watch struct {
	client  *Client
	topic   string
	offsets []int64
	leaders []leader  // the last that each partition was polled at
	waiters []*waiter // nil for a partition that is not being polled
	results chan pollResult
	layouts chan layout
	// The last spell of failures, which ends after patience without one.
	firstFailure, lastFailure time.Time
}

func (w *watch) run(ctx context.Context) error {
	c := w.client
	defer c.metadata.unsubscribe(c.metadata.subscribe(w.topic, w.onLayout))
	defer func() {
		for _, waiting := range w.waiters {
			if waiting != nil {
				c.watching.remove(waiting)
			}
		}
	}()
	if l, _ := c.metadata.current(w.topic); len(l.leaders) != len(w.offsets) {
		w.dropLayout() // it may be from before the caller counted
		c.metadata.refreshSoon(w.topic)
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
				err = w.pollAt(ctx, l.leaders)
			}
		case a := <-w.results:
			w.waiters[a.to.partition] = nil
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
	w.client.metadata.refreshSoon(w.topic)
	return transient(err) && now.Sub(w.firstFailure) < w.client.watchPatience
}

// onLayout keeps the latest layout for run.
func (w *watch) onLayout(l layout) {
	w.dropLayout()
	w.layouts <- l
}

func (w *watch) dropLayout() {
	select {
	case <-w.layouts:
	default:
	}
}

// pollAt has each partition polled at its leader. A partition has one waiter at a time, counting one whose
// result has yet to be read, so there is always room for results.
func (w *watch) pollAt(ctx context.Context, leaders []leader) (failure error) {
	poller := w.client.watching
	for p, lead := range leaders {
		if old := w.waiters[p]; old != nil && (old.leader == lead || !poller.remove(old)) {
			continue
		}
		w.waiters[p] = nil
		at := position{topicPartition{w.topic, p}, w.offsets[p], lead}
		err := w.validate(ctx, at)
		if transient(err) {
			failure = err
			continue
		} else if err != nil {
			return err
		}
		w.leaders[p], w.waiters[p] = lead, &waiter{position: at, results: w.results}
		poller.add(w.waiters[p])
	}
	return failure
}

// validate checks that a partition's new leader has all that the last one had. If it has less, other
// messages could fill it up to the watched offset unseen.
func (w *watch) validate(ctx context.Context, at position) error {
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
		end, lost, err := w.client.truncatedAt(ctx, at, last.epoch)
		if lost {
			return &RangeError{Topic: at.topic, Partition: at.partition, Offset: at.offset, End: end}
		}
		return err
	})
}
