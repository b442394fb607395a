package stream

import (
	"context"
	"errors"
	"regexp"
	"time"

	"github.com/segmentio/kafka-go"
)

var topicName = regexp.MustCompile(`^[a-zA-Z0-9._-]{1,249}$`)

func checkTopic(topic string) error {
	if !topicName.MatchString(topic) || topic == "." || topic == ".." {
		return errors.New("a topic name is 1 to 249 ASCII letters, digits, dots, underscores and hyphens")
	}
	return nil
}

// clusterMetadata is the outcome of a look-up. Its view is from a broker that is up to date, as far as can be told.
type clusterMetadata struct {
	brokerView
	topics map[string]layout
}

// lookUp asks the cluster afresh, and updates the cache.
func (c *Client) lookUp(ctx context.Context, topics ...string) (clusterMetadata, error) {
	asked := time.Now()
	views, confirmed, err := c.askQuorum(ctx, topics)
	if err != nil {
		return clusterMetadata{}, err
	}
	found := views[0].layouts()
	for _, r := range views[1:] {
		for topic, l := range r.layouts() {
			found[topic] = reconcile(found[topic], l)
		}
	}
	brokersVersion := c.brokers.version()
	for _, topic := range topics {
		l, answered := found[topic]
		if !answered {
			l.err = errMalformed
		} else if errors.Is(l.err, ErrNoTopic) && !confirmed {
			l.err = errUnconfirmed
		}
		l.confirmed, l.asked, l.brokersVersion = confirmed, asked, brokersVersion
		found[topic] = c.metadata.record(topic, l)
	}
	return clusterMetadata{views[0], found}, nil
}

// find looks up one topic, and fails if that has no layout.
func (c *Client) find(ctx context.Context, topic string) (layout, clusterMetadata, error) {
	if err := checkTopic(topic); err != nil {
		return layout{}, clusterMetadata{}, err
	}
	all, err := c.lookUp(ctx, topic)
	if err != nil {
		return layout{}, clusterMetadata{}, err
	}
	return all.topics[topic], all, all.topics[topic].err
}

// withTopic looks a topic up afresh and calls use, with retries.
func (c *Client) withTopic(ctx context.Context, topic string, use func(layout, clusterMetadata) error) error {
	return c.retry(ctx, patience, func() error {
		l, cluster, err := c.find(ctx, topic)
		if err != nil {
			return err
		}
		return use(l, cluster)
	})
}

// withLeader calls use with a partition's leader, as whileLeading does.
func (c *Client) withLeader(ctx context.Context, at topicPartition, use func(context.Context, leader) error) error {
	l, current := c.metadata.current(at.topic)
	lead, err := l.leader(at.partition)
	if !current || err != nil {
		if l, _, err = c.find(ctx, at.topic); err != nil {
			return err
		}
		if lead, err = l.leader(at.partition); err != nil {
			return err
		}
	}
	return c.whileLeading(ctx, at, lead, use)
}

var errLeaderChanged = refused(int16(kafka.NotLeaderForPartition), "another broker has taken over")

// whileLeading calls use, and breaks it off if another broker takes over the partition: one that is frozen or
// cut off would keep it waiting. If use fails, the leader is looked up again next time.
func (c *Client) whileLeading(ctx context.Context, at topicPartition, lead leader, use func(context.Context, leader) error) error {
	term, end := context.WithCancel(ctx)
	defer end()
	f := c.metadata.subscribe(at.topic, func(l layout) {
		if at.partition < len(l.leaders) && l.leaders[at.partition].addr != lead.addr {
			end()
		}
	})
	defer c.metadata.unsubscribe(f)
	err := use(term, lead)
	switch {
	case errors.Is(err, context.Canceled) && ctx.Err() == nil:
		return errLeaderChanged
	case err != nil && !errors.Is(err, context.Canceled):
		c.metadata.invalidate(at.topic)
	}
	return err
}

// confirm checks with two brokers that lead is the partition's leader, before its word is taken for a loss.
func (c *Client) confirm(ctx context.Context, at topicPartition, lead leader) error {
	l, _, err := c.find(ctx, at.topic)
	if err != nil {
		return err
	}
	now, err := l.leader(at.partition)
	switch {
	case err != nil:
		return err
	case now != lead:
		return errLeaderChanged
	case !l.confirmed:
		return errUnconfirmed
	}
	return nil
}
