package teststack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// askTimeout is how long one node may take to answer, on a busy machine.
const askTimeout = 20 * time.Second

// ask sends one request to one node. A client would choose the node itself, and may choose a faulty one.
func ask[R kmsg.Response](addr string, request kmsg.Request) (R, error) {
	client := must.Get(kgo.NewClient(kgo.SeedBrokers(addr), kgo.RequestTimeoutOverhead(askTimeout), kgo.DisableClientMetrics()))
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	response, err := client.SeedBrokers()[0].Request(ctx, request)
	if err != nil {
		return *new(R), fmt.Errorf("the Kafka node at %s: %w", addr, err)
	}
	return response.(R), nil
}

func (b *Broker) metadata() (*kmsg.MetadataResponse, error) {
	return ask[*kmsg.MetadataResponse](b.Direct, kmsg.NewPtrMetadataRequest())
}

func (b *Broker) ping() error {
	view, err := b.metadata()
	if err == nil && !slices.ContainsFunc(view.Brokers, func(m kmsg.MetadataResponseBroker) bool { return m.NodeID == b.ID }) {
		err = fmt.Errorf("broker %d is fenced", b.ID)
	}
	return err
}

// A Partition is the state of one partition of a topic.
type Partition struct {
	Leader           int32 // a broker's ID, or -1
	Epoch            int32 // rises with each election
	Replicas, InSync []int32
}

// Topics returns every topic's partitions. It asks the brokers that are awake and hear the controller, and believes
// the highest epoch.
func (c *KafkaCluster) Topics() (map[string][]Partition, error) {
	topics, answered := map[string][]Partition{}, false
	failures := []error{errors.New("no broker that hears the controller has answered")}
	for _, b := range c.Brokers {
		if b.controller.inForce() != 0 || !b.awake() {
			continue
		}
		view, err := b.metadata()
		if err != nil {
			failures = append(failures, err)
			continue
		}
		answered = true
		for _, t := range view.Topics {
			known := topics[*t.Topic]
			for len(known) < len(t.Partitions) {
				known = append(known, Partition{Leader: -1, Epoch: -1})
			}
			for _, p := range t.Partitions {
				if p.LeaderEpoch > known[p.Partition].Epoch {
					known[p.Partition] = Partition{p.Leader, p.LeaderEpoch, p.Replicas, p.ISR}
				}
			}
			topics[*t.Topic] = known
		}
	}
	if !answered {
		return nil, errors.Join(failures...)
	}
	return topics, nil
}

// Partition returns one partition, as Topics has it.
func (c *KafkaCluster) Partition(topic string, partition int32) (Partition, error) {
	topics, err := c.Topics()
	if int(partition) >= len(topics[topic]) {
		return Partition{}, cmp.Or(err, fmt.Errorf("topic %s has no partition %d", topic, partition))
	}
	return topics[topic][partition], nil
}

// AwaitLeader waits until a partition has a leader that is none of these brokers, and returns it.
func (c *KafkaCluster) AwaitLeader(topic string, partition int32, not ...*Broker) (leader *Broker, _ error) {
	err := Eventually(func() error {
		p, err := c.Partition(topic, partition)
		if err != nil {
			return err
		}
		if p.Leader < 0 || slices.Contains(not, c.Brokers[p.Leader]) {
			return fmt.Errorf("the leader of %s/%d is %d", topic, partition, p.Leader)
		}
		leader = c.Brokers[p.Leader]
		return nil
	})
	return leader, err
}

// Whole returns nil if every broker says that all are in the cluster, and that every replica is in sync.
func (c *KafkaCluster) Whole() error {
	for _, b := range c.Brokers {
		view, err := b.metadata()
		if err != nil {
			return err
		}
		if len(view.Brokers) != clusterSize {
			return fmt.Errorf("broker %d knows of %d brokers", b.ID, len(view.Brokers))
		}
		for _, t := range view.Topics {
			for _, p := range t.Partitions {
				if p.Leader < 0 || len(p.ISR) < len(p.Replicas) {
					return fmt.Errorf("broker %d says that %s/%d has leader %d and %v in sync", b.ID, *t.Topic, p.Partition, p.Leader, p.ISR)
				}
			}
		}
	}
	return nil
}

// CreateTopic makes a topic with one partition for each list of broker IDs, which the first of them leads.
// Settings are the topic's own, such as unclean.leader.election.enable.
func (c *KafkaCluster) CreateTopic(name string, replicas [][]int32, settings map[string]string) error {
	topic := kmsg.CreateTopicsRequestTopic{Topic: name, NumPartitions: -1, ReplicationFactor: -1}
	for p, ids := range replicas {
		topic.ReplicaAssignment = append(topic.ReplicaAssignment, kmsg.CreateTopicsRequestTopicReplicaAssignment{Partition: int32(p), Replicas: ids})
	}
	for key, value := range settings {
		topic.Configs = append(topic.Configs, kmsg.CreateTopicsRequestTopicConfig{Name: key, Value: &value})
	}
	request := kmsg.NewPtrCreateTopicsRequest()
	request.Topics = append(request.Topics, topic)
	response, err := ask[*kmsg.CreateTopicsResponse](c.controllerAddr, request)
	if err != nil {
		return err
	}
	if err := kerr.ErrorForCode(response.Topics[0].ErrorCode); err != nil {
		return fmt.Errorf("create topic %s: %w", name, err)
	}
	_, err = c.AwaitLeader(name, 0)
	return err
}

// Configure changes one setting of a topic. The brokers hear of it a moment later.
func (c *KafkaCluster) Configure(topic, name, value string) error {
	request := kmsg.NewPtrIncrementalAlterConfigsRequest()
	request.Resources = []kmsg.IncrementalAlterConfigsRequestResource{{
		ResourceType: kmsg.ConfigResourceTypeTopic,
		ResourceName: topic,
		Configs:      []kmsg.IncrementalAlterConfigsRequestResourceConfig{{Name: name, Op: kmsg.IncrementalAlterConfigOpSet, Value: &value}},
	}}
	response, err := ask[*kmsg.IncrementalAlterConfigsResponse](c.controllerAddr, request)
	if err != nil {
		return err
	}
	return kerr.ErrorForCode(response.Resources[0].ErrorCode)
}

// MoveLeader makes one of a partition's replicas its leader. It waits for that replica to be in sync.
func (c *KafkaCluster) MoveLeader(topic string, partition int32, to *Broker) error {
	return Eventually(func() error {
		p, err := c.Partition(topic, partition)
		if err != nil || p.Leader == to.ID {
			return err
		}
		// An election that is asked for picks the first replica.
		others := slices.DeleteFunc(p.Replicas, func(id int32) bool { return id == to.ID })
		reorder := kmsg.NewPtrAlterPartitionAssignmentsRequest()
		reorder.Topics = []kmsg.AlterPartitionAssignmentsRequestTopic{{
			Topic:      topic,
			Partitions: []kmsg.AlterPartitionAssignmentsRequestTopicPartition{{Partition: partition, Replicas: append([]int32{to.ID}, others...)}},
		}}
		elect := kmsg.NewPtrElectLeadersRequest()
		elect.Topics = []kmsg.ElectLeadersRequestTopic{{Topic: topic, Partitions: []int32{partition}}}
		_, reorderErr := ask[kmsg.Response](c.controllerAddr, reorder)
		_, electErr := ask[kmsg.Response](c.controllerAddr, elect)
		return errors.Join(fmt.Errorf("the leader of %s/%d is %d, not %d", topic, partition, p.Leader, to.ID), reorderErr, electErr)
	})
}
