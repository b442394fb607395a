package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/retry"
)

// defaultSessionTimeout is the shortest that brokers allow by default. It is how
// long the partitions of a killed worker lie idle.
const defaultSessionTimeout = 6 * time.Second

// Group names a consumer group that shares the partitions of one topic.
type Group struct {
	ID    string
	Topic string
	// SessionTimeout is how long a silent member keeps its partitions. Zero
	// means 6 seconds.
	SessionTimeout time.Duration
}

// Claim is one member's ownership of one partition, until the next rebalance.
//
// It is not a fence: a member that was paused can act on a claim for a moment
// after another has been given it.
type Claim struct {
	Partition int
	member    member // as it stood when the partition was given
}

// Consume joins a group, and runs work on the partitions that this member is
// given, which may be none. At each rebalance it cancels work's
// context, waits for work to return, and starts afresh. A call of work that
// returns early is not repeated before then.
//
// Consume waits for a missing topic, notices added partitions, and outlasts
// broker outages. When ctx ends it leaves the group and returns nil. It returns
// an error only for what retrying cannot cure, such as a denied permission.
func (c *Client) Consume(ctx context.Context, g Group, work func(context.Context, []*Claim)) error {
	if err := checkTopic(g.Topic); err != nil {
		return topicError(err, "consume", g.Topic)
	}
	if g.ID == "" || g.SessionTimeout < 0 {
		return topicError(errors.New("a group needs an id, and a session timeout that is not negative"), "consume", g.Topic)
	}
	g.SessionTimeout = cmp.Or(g.SessionTimeout, defaultSessionTimeout)
	m := &member{client: c, group: g, log: c.log.With("group", g.ID, "topic", g.Topic)}
	defer m.leave(ctx)

	var warned time.Time
	for backoff := retry.Quick.Start(); ; {
		partitions, err := m.join(ctx)
		if err == nil {
			backoff.Reset()
			m.log.Info("joined the Kafka group", "generation", m.generation, "partitions", partitions)
			err = m.hold(ctx, partitions, work)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case isAny(err, kafka.UnknownMemberId, kafka.GroupIdNotFound):
			m.id = ""
			pause.For(ctx, retry.Quick.First)
		case err == nil, isAny(err, kafka.MemberIDRequired, kafka.RebalanceInProgress, kafka.IllegalGeneration):
			// Join again.
		case transient(err):
			// A new cluster takes a moment to find a coordinator, so the first
			// tries are not worth a warning.
			level, wait := slog.LevelDebug, backoff.NextBackOff()
			if wait > retry.Quick.Longest/2 && time.Since(warned) > patience {
				level, warned = slog.LevelWarn, time.Now()
			}
			m.log.Log(ctx, level, "cannot join the Kafka group; trying again", "error", err)
			m.addr = ""
			pause.For(ctx, wait)
		case isAny(err, kafka.InvalidSessionTimeout):
			return fmt.Errorf("join Kafka group %q: the session timeout %v is outside the broker's "+
				"group.min.session.timeout.ms and group.max.session.timeout.ms: %w", g.ID, g.SessionTimeout, err)
		default:
			return fmt.Errorf("join Kafka group %q for topic %q: %w", g.ID, g.Topic, err)
		}
	}
}

// hold runs work on the partitions until this generation of the group is over.
func (m *member) hold(ctx context.Context, partitions []int32, work func(context.Context, []*Claim)) error {
	var claims []*Claim
	for _, p := range partitions {
		claims = append(claims, &Claim{Partition: int(p), member: *m})
	}
	claimed, revoke := context.WithCancel(ctx)
	busy, done := context.WithCancel(context.WithoutCancel(ctx))
	go func() {
		work(claimed, claims)
		done()
	}()
	err := m.watch(ctx)
	revoke()

	// Stay a member while the work winds down, or slow work would lose its
	// partitions before it is done.
	for pause.For(busy, m.heartbeatEvery()) {
		_ = m.heartbeat(busy) // the next join finds out how we stand
	}
	return err
}
