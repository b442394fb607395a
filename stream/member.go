package stream

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol/findcoordinator"
	"github.com/segmentio/kafka-go/protocol/heartbeat"
	"github.com/segmentio/kafka-go/protocol/joingroup"
	"github.com/segmentio/kafka-go/protocol/leavegroup"
	"github.com/segmentio/kafka-go/protocol/syncgroup"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/pause"
)

const (
	// rebalanceTimeout is how long the group waits for a live member's workers
	// to stop.
	rebalanceTimeout = 30 * time.Second
	leaveTimeout     = 2 * time.Second
	// Lag monitors understand the standard consumer protocol. The assignor's
	// name is our own, so that no other kind of consumer can join by mistake.
	protocolType, assignor = "consumer", "cairn"
)

// member speaks Kafka's classic group protocol for one call of Consume.
type member struct {
	client *Client
	group  Group
	log    *slog.Logger

	addr       string // of the coordinator, or empty if it must be found
	id         string
	generation int32
	leader     bool
	assigned   int // as leader, how many partitions we shared out
}

func (m *member) heartbeatEvery() time.Duration { return min(m.group.SessionTimeout/6, time.Second) }

func (m *member) findCoordinator(ctx context.Context) error {
	cluster, err := m.client.lookUp(ctx)
	if err != nil {
		return err
	}
	res, err := ask[*findcoordinator.Response](ctx, m.client, cluster.from, 0, &findcoordinator.Request{Key: m.group.ID})
	if err != nil {
		return err
	}
	if res.ErrorCode == 0 {
		m.addr = hostPort(res.Host, res.Port)
	}
	return refused(res.ErrorCode, "")
}

// join takes part in a rebalance, and returns the partitions that we are given.
func (m *member) join(ctx context.Context) ([]int32, error) {
	if m.addr == "" {
		if err := m.findCoordinator(ctx); err != nil {
			return nil, err
		}
	}
	subscription := (&kmsg.ConsumerMemberMetadata{Topics: []string{m.group.Topic}}).AppendTo(nil)
	wait := max(rebalanceTimeout, m.group.SessionTimeout)
	joined, err := ask[*joingroup.Response](ctx, m.client, m.addr, wait, &joingroup.Request{
		GroupID: m.group.ID, MemberID: m.id,
		SessionTimeoutMS: millis(m.group.SessionTimeout), RebalanceTimeoutMS: millis(wait),
		ProtocolType: protocolType, Protocols: []joingroup.RequestProtocol{{Name: assignor, Metadata: subscription}},
	})
	if err != nil {
		return nil, err
	}
	if err = refused(joined.ErrorCode, ""); err == nil || errors.Is(err, kafka.MemberIDRequired) {
		m.id = joined.MemberID
	}
	if err != nil {
		return nil, err
	}
	m.generation, m.leader = joined.GenerationID, joined.LeaderID == m.id

	req := &syncgroup.Request{GroupID: m.group.ID, GenerationID: m.generation, MemberID: m.id}
	if m.leader {
		if req.Assignments, err = m.assign(ctx, joined.Members); err != nil {
			return nil, err
		}
	}
	synced, err := ask[*syncgroup.Response](ctx, m.client, m.addr, wait, req)
	if err != nil {
		return nil, err
	}
	if err := refused(synced.ErrorCode, ""); err != nil || len(synced.Assignments) == 0 {
		return nil, err
	}
	var given kmsg.ConsumerMemberAssignment
	if err := given.ReadFrom(synced.Assignments); err != nil {
		return nil, errors.Join(errMalformed, err)
	}
	var partitions []int32
	for _, t := range given.Topics {
		if t.Topic != m.group.Topic {
			return nil, errors.New("the group is in use for another topic")
		}
		partitions = append(partitions, t.Partitions...)
	}
	return partitions, nil
}

// assign shares the topic's partitions out in turn. Member ids are random, so
// different groups favour different workers.
func (m *member) assign(ctx context.Context, members []joingroup.ResponseMember) (assignments []syncgroup.RequestAssignment, err error) {
	if m.assigned, err = m.countPartitions(ctx); err != nil {
		return nil, err
	}
	if m.assigned == 0 {
		m.log.Warn("the Kafka topic does not exist; waiting for it")
	}
	slices.SortFunc(members, func(a, b joingroup.ResponseMember) int { return cmp.Compare(a.MemberID, b.MemberID) })
	for i, other := range members {
		share := kmsg.ConsumerMemberAssignmentTopic{Topic: m.group.Topic}
		for p := i; p < m.assigned; p += len(members) {
			share.Partitions = append(share.Partitions, int32(p))
		}
		given := kmsg.ConsumerMemberAssignment{Topics: []kmsg.ConsumerMemberAssignmentTopic{share}}
		assignments = append(assignments, syncgroup.RequestAssignment{MemberID: other.MemberID, Assignment: given.AppendTo(nil)})
	}
	return assignments, nil
}

// countPartitions returns 0 for a missing topic. It asks the coordinator, so
// that no other broker's silence can hold up a heartbeat.
func (m *member) countPartitions(ctx context.Context) (int, error) {
	r, err := m.client.askMetadata(ctx, m.addr, []string{m.group.Topic})
	if err != nil {
		return 0, err
	}
	if len(r.Topics) != 1 {
		return 0, errMalformed
	}
	l := r.layout(r.Topics[0])
	if errors.Is(l.err, ErrNoTopic) {
		return 0, nil
	}
	return len(l.leaders), l.err
}

// watch sends heartbeats until it is time to join again. It returns nil if that
// is because the number of partitions changed.
func (m *member) watch(ctx context.Context) error {
	heard := time.Now()
	for pause.For(ctx, m.heartbeatEvery()) {
		// Once a session has passed in silence, the partitions are another's.
		session, cancel := context.WithDeadline(ctx, heard.Add(m.group.SessionTimeout))
		sent, count := time.Now(), m.assigned
		err := m.heartbeat(session)
		if err == nil {
			heard = sent
			if m.leader {
				count, err = m.countPartitions(session)
			}
		}
		expired := session.Err() != nil
		cancel()
		switch {
		case err == nil && count != m.assigned:
			return nil // when the leader joins again, everyone does
		case err != nil && expired:
			return unreachable(m.addr, errors.New("no heartbeat was answered for a whole session"))
		case err != nil && !errors.Is(err, ErrUnreachable) && !errors.Is(err, kafka.GroupLoadInProgress):
			return err
		}
	}
	return ctx.Err()
}

func (m *member) heartbeat(ctx context.Context) error {
	res, err := ask[*heartbeat.Response](ctx, m.client, m.addr, 0, &heartbeat.Request{GroupID: m.group.ID, GenerationID: m.generation, MemberID: m.id})
	if err != nil {
		return err
	}
	return refused(res.ErrorCode, "")
}

// leave hands our partitions on at once. If it fails, the session runs out instead.
func (m *member) leave(ctx context.Context) {
	if m.id == "" || m.addr == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTimeout)
	defer cancel()
	_, _ = ask[*leavegroup.Response](ctx, m.client, m.addr, 0, &leavegroup.Request{GroupID: m.group.ID, MemberID: m.id})
}
