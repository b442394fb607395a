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

// census is the outcome of a look-up. Its report is from a broker that is up to date, as far as can be told.
type census struct {
	report
	topics map[string]layout
}

// lookUp asks the cluster afresh, and tells the survey.
func (c *Client) lookUp(ctx context.Context, topics ...string) (census, error) {
	asked := time.Now()
	reports, confirmed, err := c.canvass(ctx, topics)
	if err != nil {
		return census{}, err
	}
	found := reports[0].layouts()
	for _, r := range reports[1:] {
		for topic, l := range r.layouts() {
			found[topic] = reconcile(found[topic], l)
		}
	}
	roster := c.brokers.version()
	for _, topic := range topics {
		l, answered := found[topic]
		if !answered {
			l.err = errMalformed
		} else if errors.Is(l.err, ErrNoTopic) && !confirmed {
			l.err = errUnconfirmed
		}
		l.confirmed, l.asked, l.roster = confirmed, asked, roster
		found[topic] = c.survey.record(topic, l)
	}
	return census{reports[0], found}, nil
}

// find looks up one topic, and fails if that has no layout.
func (c *Client) find(ctx context.Context, topic string) (layout, census, error) {
	if err := checkTopic(topic); err != nil {
		return layout{}, census{}, err
	}
	all, err := c.lookUp(ctx, topic)
	if err != nil {
		return layout{}, census{}, err
	}
	return all.topics[topic], all, all.topics[topic].err
}

// withLeader calls use with a partition's leader, as whileLeading does.
func (c *Client) withLeader(ctx context.Context, at topicPartition, use func(context.Context, leader) error) error {
	l, current := c.survey.current(at.topic)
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

var errDeposed = refused(int16(kafka.NotLeaderForPartition), "another broker has taken over")

// whileLeading calls use, and breaks it off if another broker takes over the partition: one that is frozen or
// cut off would keep it waiting. If use fails, the leader is looked up again next time.
func (c *Client) whileLeading(ctx context.Context, at topicPartition, lead leader, use func(context.Context, leader) error) error {
	term, end := context.WithCancel(ctx)
	defer end()
	f := c.survey.follow(at.topic, func(l layout) {
		if at.partition < len(l.leaders) && l.leaders[at.partition].addr != lead.addr {
			end()
		}
	})
	defer c.survey.unfollow(f)
	err := use(term, lead)
	switch {
	case errors.Is(err, context.Canceled) && ctx.Err() == nil:
		return errDeposed
	case err != nil && !errors.Is(err, context.Canceled):
		c.survey.doubt(at.topic)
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
		return errDeposed
	case !l.confirmed:
		return errUnconfirmed
	}
	return nil
}
