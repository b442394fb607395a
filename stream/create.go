package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// durableReplicas lets one broker be down while each write is still on two.
const durableReplicas, durableInSync = 3, 2

// TopicOptions are the settings of a new topic. Zero means the cluster's default.
type TopicOptions struct {
	Partitions      int
	Replicas        int
	MaxMessageBytes int
	// Durable changes what no Replicas means: the cluster's default, but at least three, of which two must have
	// each write, or as many as there are brokers.
	Durable bool
	// LogAppendTime has the broker stamp each message, whatever its producer's clock says.
	LogAppendTime bool
}

// CreateTopic makes a topic that is never compacted, and returns once all its
// partitions take writes. If the name is taken, the error is ErrTopicExists.
func (c *Client) CreateTopic(ctx context.Context, topic string, opts TopicOptions) error {
	return topicError(c.createTopic(ctx, topic, opts), "create", topic)
}

func (c *Client) createTopic(ctx context.Context, topic string, opts TopicOptions) error {
	if err := checkTopic(topic); err != nil {
		return err
	}
	if min(opts.Partitions, opts.Replicas, opts.MaxMessageBytes) < 0 || opts.Partitions > math.MaxInt32 || opts.Replicas > math.MaxInt16 {
		return fmt.Errorf("a setting is out of range in %+v", opts)
	}
	var err error
	if opts.Durable && opts.Replicas == 0 {
		err = c.createDurable(ctx, topic, opts)
	} else {
		_, err = c.create(ctx, opts.request(topic))
	}
	exists := errors.Is(err, kafka.TopicAlreadyExists)
	if err != nil && !exists {
		return err
	}
	// Brokers learn of a topic a little after the controller has made it, for
	// us or for someone racing us.
	err = c.retry(ctx, patience, func() error {
		l, _, err := c.find(ctx, topic)
		if errors.Is(err, ErrNoTopic) {
			return errNoLeader
		} else if err != nil || exists {
			return err
		}
		_, err = c.listOffsets(ctx, topic, 0, l.leaders, latest, readCommitted)
		return err
	})
	if err == nil && exists {
		return ErrTopicExists
	}
	return err
}

func (opts TopicOptions) request(topic string) *kmsg.CreateTopicsRequest {
	spec := kmsg.CreateTopicsRequestTopic{
		Topic: topic, NumPartitions: int32(cmp.Or(opts.Partitions, -1)), ReplicationFactor: int16(cmp.Or(opts.Replicas, -1)),
	}
	set := func(name, value string) {
		spec.Configs = append(spec.Configs, kmsg.CreateTopicsRequestTopicConfig{Name: name, Value: &value})
	}
	set(cleanupPolicy, "delete")
	if opts.MaxMessageBytes > 0 {
		set(maxMessageBytes, strconv.Itoa(opts.MaxMessageBytes))
	}
	if opts.LogAppendTime {
		set("message.timestamp.type", "LogAppendTime")
	}
	if opts.Durable && opts.Replicas == durableReplicas {
		set("min.insync.replicas", strconv.Itoa(durableInSync))
	}
	return &kmsg.CreateTopicsRequest{Topics: []kmsg.CreateTopicsRequestTopic{spec}, TimeoutMillis: millis(brokerTimeout)}
}

// createDurable asks for fewer replicas until the cluster agrees. Counting the brokers would miss one that is
// down, which the controller can still assign.
func (c *Client) createDurable(ctx context.Context, topic string, opts TopicOptions) error {
	trial := opts.request(topic)
	trial.ValidateOnly = true
	usual, err := c.create(ctx, trial)
	if errors.Is(err, ErrUnreachable) {
		return err
	}
	for opts.Replicas = max(usual, durableReplicas); opts.Replicas > 0; opts.Replicas-- {
		_, err = c.create(ctx, opts.request(topic))
		if !errors.Is(err, kafka.InvalidReplicationFactor) {
			break
		}
	}
	if isAny(err, kafka.InvalidReplicationFactor, kafka.PolicyViolation, kafka.InvalidConfiguration) {
		opts.Replicas = 0 // a hosted service that sees to replication itself
		_, err = c.create(ctx, opts.request(topic))
	}
	return err
}

// create returns the topic's replication factor, or less than one if the controller does not say.
func (c *Client) create(ctx context.Context, req *kmsg.CreateTopicsRequest) (replicas int, err error) {
	err = c.withController(ctx, func(addr string) error {
		res, err := call[*kmsg.CreateTopicsResponse](ctx, c, addr, brokerTimeout, req, anyVersion)
		if err != nil {
			return err
		}
		if len(res.Topics) != 1 {
			return errMalformed
		}
		made := res.Topics[0]
		replicas = int(made.ReplicationFactor)
		return refused(made.ErrorCode, *cmp.Or(made.ErrorMessage, new("")))
	})
	return replicas, err
}
