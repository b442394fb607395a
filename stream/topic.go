package stream

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol/deletetopics"
	"github.com/segmentio/kafka-go/protocol/describeconfigs"
)

const (
	cleanupPolicy   = "cleanup.policy"
	deleteRetention = "delete.retention.ms"
	maxMessageBytes = "max.message.bytes"
	// kafkaMaxMessageBytes is Kafka's default for that setting.
	kafkaMaxMessageBytes = 1<<20 + 12
	// kafkaDeleteRetention is its default for how long compaction keeps a tombstone.
	kafkaDeleteRetention = 24 * time.Hour
	// brokerTimeout is how long a broker may wait for its peers on our behalf.
	brokerTimeout = 10 * time.Second
)

func millis(d time.Duration) int32 { return int32(min(max(d.Milliseconds(), 0), math.MaxInt32)) }

// DeleteTopic deletes a topic and its messages. A missing topic is not an error.
func (c *Client) DeleteTopic(ctx context.Context, topic string) error {
	if err := checkTopic(topic); err != nil {
		return topicError(err, "delete", topic)
	}
	req := &deletetopics.Request{TopicNames: []string{topic}, TimeoutMs: millis(brokerTimeout)}
	return topicError(c.withController(ctx, func(addr string) error {
		res, err := ask[*deletetopics.Response](ctx, c, addr, brokerTimeout, req)
		if err != nil {
			return err
		}
		if len(res.Responses) != 1 {
			return errMalformed
		}
		if err := refused(res.Responses[0].ErrorCode, ""); !errors.Is(err, kafka.UnknownTopicOrPartition) {
			return err
		}
		return nil
	}), "delete", topic)
}

func (c *Client) withController(ctx context.Context, use func(addr string) error) error {
	return c.retry(ctx, patience, func() error {
		cluster, err := c.lookUp(ctx)
		if err != nil {
			return err
		}
		if addr := cluster.brokers[cluster.ControllerID]; addr != "" {
			return use(addr)
		}
		return refused(int16(kafka.NotController), "the cluster has no controller")
	})
}

// Partitions returns how many partitions a topic has now.
func (c *Client) Partitions(ctx context.Context, topic string) (int, error) {
	p, err := c.Inspect(ctx, topic)
	return p.Partitions, err
}

// Placement says which topic has a name now, and how safe it is.
type Placement struct {
	// ID differs from that of any earlier topic of the name. It is empty before Kafka 2.8.
	ID         string
	Partitions int
	// Replicas is the fewest that any partition has, and Brokers how many are up.
	Replicas, Brokers int
	// Confirmed means that this is not just the word of one broker among several.
	Confirmed bool
}

// Inspect looks up a topic's placement.
func (c *Client) Inspect(ctx context.Context, topic string) (p Placement, err error) {
	err = c.withTopic(ctx, topic, func(l layout, cluster clusterMetadata) error {
		p = Placement{ID: l.id.String(), Partitions: len(l.leaders), Replicas: l.replicas, Brokers: len(cluster.brokers), Confirmed: l.confirmed}
		return nil
	})
	return p, topicError(err, "look up", topic)
}

// Topic describes a topic.
type Topic struct {
	Partitions int
	// MaxMessageBytes is the size of the largest value that Produce can send.
	// It is a little under the topic's max.message.bytes.
	MaxMessageBytes int
	// DeleteRetention is how long compaction keeps a tombstone.
	DeleteRetention time.Duration
}

// Describe returns a topic's settings. It refuses a compacted topic with
// ErrCompacted, since that may lose rows before they are read, unless keyed
// says that each message is one row under its own key.
func (c *Client) Describe(ctx context.Context, topic string, keyed bool) (Topic, error) {
	const topicResource = 2
	req := &describeconfigs.Request{Resources: []describeconfigs.RequestResource{
		{ResourceType: topicResource, ResourceName: topic, ConfigNames: []string{cleanupPolicy, deleteRetention, maxMessageBytes}},
	}}
	var t Topic
	settings := map[string]string{}
	err := c.withTopic(ctx, topic, func(l layout, cluster clusterMetadata) error {
		t.Partitions = len(l.leaders)
		res, err := ask[*describeconfigs.Response](ctx, c, cluster.from, 0, req)
		if err != nil {
			return err
		}
		if len(res.Resources) != 1 {
			return errMalformed
		}
		for _, e := range res.Resources[0].ConfigEntries {
			settings[e.ConfigName] = e.ConfigValue
		}
		return refused(res.Resources[0].ErrorCode, res.Resources[0].ErrorMessage)
	})
	if policy := settings[cleanupPolicy]; err == nil && !keyed && strings.Contains(policy, "compact") {
		err = fmt.Errorf("%w (%s=%s): compaction keeps only the last message of each key, and a message holds many rows, "+
			"so writes and deletes could vanish unread; set %[2]s=delete or use another topic; "+
			"if each message is one row under its own key, create the collection with --keyed", ErrCompacted, cleanupPolicy, policy)
	}
	if err != nil {
		return Topic{}, topicError(err, "check", topic)
	}
	limit, err := strconv.Atoi(settings[maxMessageBytes])
	if err != nil {
		limit = kafkaMaxMessageBytes // some hosted services do not say
	}
	t.DeleteRetention = kafkaDeleteRetention
	if ms, err := strconv.ParseInt(settings[deleteRetention], 10, 64); err == nil {
		t.DeleteRetention = time.Duration(min(ms, math.MaxInt64/int64(time.Millisecond))) * time.Millisecond
	}
	t.MaxMessageBytes = max(limit-batchHeader-maxRecordOverhead, 0)
	return t, nil
}
