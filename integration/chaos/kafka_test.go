//go:build chaos

package chaos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// groupsTopic has one partition, whose leader coordinates the ingest workers.
const groupsTopic = "__consumer_offsets"

// A brokerFault strikes the leader of a partition that is in use.
type brokerFault struct {
	*fault
	broker    *teststack.Broker
	topic     string
	partition int32
}

// onLeader picks the broker, counts the elections, and has recovery wait until every replica is in sync again.
func onLeader(strike func(*brokerFault, context.Context) error) func(*fault, context.Context) error {
	return func(f *fault, ctx context.Context) error {
		b := &brokerFault{fault: f, topic: topicOf(name), partition: f.rng.Int32N(partitions + 1)}
		if b.partition == partitions {
			b.topic, b.partition = groupsTopic, 0
		}
		var err error
		b.broker, err = f.kafka.AwaitLeader(b.topic, b.partition)
		if err != nil {
			return err
		}
		f.detail = fmt.Sprintf(", broker %d, leader of %s/%d", b.broker.ID, b.topic, b.partition)
		before, err := f.kafka.Topics()
		if err != nil {
			return err
		}
		f.recover = func() error {
			err := f.reviveBrokers()
			if err != nil {
				return err
			}
			after, err := f.kafka.Topics()
			for topic, partitions := range before {
				for p, now := range after[topic] {
					if now.Leader != partitions[p].Leader {
						f.elections++
					}
				}
			}
			return err
		}
		return strike(b, ctx)
	}
}

func (c *cluster) reviveBrokers() error {
	for _, b := range c.kafka.Brokers {
		if b.Running() {
			continue
		}
		if err := b.Start(); err != nil {
			return err
		}
	}
	return teststack.Eventually(c.kafka.Whole)
}

// awaitElection waits for another broker to lead, and a little longer.
func (b *brokerFault) awaitElection(ctx context.Context) error {
	_, err := b.kafka.AwaitLeader(b.topic, b.partition, b.broker)
	pause.For(ctx, b.upTo(time.Second))
	return err
}

func killBroker(b *brokerFault, ctx context.Context) error {
	b.broker.Kill()
	return b.awaitElection(ctx)
}

func freezeBroker(b *brokerFault, ctx context.Context) error {
	return whileFrozen(b.broker.Process, func() error { return b.awaitElection(ctx) })
}

func whileFrozen(p *teststack.Process, wait func() error) error {
	if err := p.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	return errors.Join(wait(), p.Signal(syscall.SIGCONT))
}

// cutFromController leaves a broker that believes it still leads, and says so to all who ask. The cut lasts until new
// writes are searchable in spite of that.
func cutFromController(b *brokerFault, ctx context.Context) error {
	defer b.broker.CutController(b.cut(append([]teststack.Cut{teststack.Outbound}, bothWays...)))()
	if err := b.awaitElection(ctx); err != nil {
		return err
	}
	return b.probe(ctx)
}

func cutFromClients(ways []teststack.Cut) func(*brokerFault, context.Context) error {
	return func(b *brokerFault, ctx context.Context) error {
		defer b.broker.CutClients(b.cut(ways))()
		pause.For(ctx, b.spell())
		return nil
	}
}

// cutFromPeers lasts until the leader has dropped its followers, and so refuses writes.
func cutFromPeers(ways []teststack.Cut) func(*brokerFault, context.Context) error {
	return func(b *brokerFault, ctx context.Context) error {
		defer b.broker.CutPeers(b.cut(ways))()
		err := teststack.Eventually(func() error {
			topics, err := b.kafka.Topics()
			for _, partitions := range topics {
				if slices.ContainsFunc(partitions, func(p teststack.Partition) bool { return len(p.InSync) < len(p.Replicas) }) {
					return nil
				}
			}
			return errors.Join(errors.New("no replica has fallen behind"), err)
		})
		pause.For(ctx, b.upTo(time.Second))
		return err
	}
}

// moveLeaders changes leaders without warning or wait, as a rolling restart does. It also spreads them again, after
// other faults have driven them together.
func moveLeaders(b *brokerFault, _ context.Context) error {
	shift := 1 + b.rng.IntN(len(b.kafka.Brokers)-1)
	return errors.Join(b.spreadLeaders(int(b.broker.ID)+shift), b.kafka.MoveLeader(groupsTopic, 0, pick(b.rng, b.kafka.Brokers)))
}

// spreadLeaders gives each broker one of the busy collection's partitions.
func (c *cluster) spreadLeaders(shift int) error {
	for p := range partitions {
		if err := c.kafka.MoveLeader(topicOf(name), int32(p), c.kafka.Brokers[(p+shift)%len(c.kafka.Brokers)]); err != nil {
			return err
		}
	}
	return nil
}

func (f *fault) cutAllBrokers(ctx context.Context) error {
	how := f.cut(bothWays)
	for _, b := range f.kafka.Brokers {
		defer b.CutClients(how)()
	}
	pause.For(ctx, groupTimeout+f.upTo(groupTimeout))
	return nil
}
