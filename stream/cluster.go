package stream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol"
	"github.com/segmentio/kafka-go/protocol/metadata"
)

var topicName = regexp.MustCompile(`^[a-zA-Z0-9._-]{1,249}$`)

func checkTopic(topic string) error {
	if !topicName.MatchString(topic) || topic == "." || topic == ".." {
		return errors.New("a topic name is 1 to 249 ASCII letters, digits, dots, underscores and hyphens")
	}
	return nil
}

func hostPort(host string, port int32) string { return net.JoinHostPort(host, strconv.Itoa(int(port))) }

// askAny sends req to one known broker after another, until one answers.
func askAny[R protocol.Message](ctx context.Context, c *Client, req protocol.Message) (res R, first error) {
	c.mu.Lock()
	brokers := c.brokers
	c.mu.Unlock()
	for i, addr := range brokers {
		res, err := ask[R](ctx, c, addr, 0, req)
		if err == nil {
			c.reached.Store(true)
			return res, nil
		}
		if i == 0 || (transient(first) && !transient(err) && ctx.Err() == nil) {
			first = err
		}
		c.demote(addr)
		if ctx.Err() != nil {
			break
		}
	}
	return res, first
}

// demote moves addr to the back of the brokers to ask.
func (c *Client) demote(addr string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.Index(c.brokers, addr); i >= 0 {
		c.brokers = slices.Concat(c.brokers[:i], c.brokers[i+1:], []string{addr})
	}
}

// metadata describes the cluster and the given topics, and never creates one.
// Nil would mean all topics.
func (c *Client) metadata(ctx context.Context, topics []string) (*metadata.Response, error) {
	res, err := askAny[*metadata.Response](ctx, c, &metadata.Request{TopicNames: topics})
	if err != nil {
		// That is all a broker does when it is spoken to in the wrong way.
		if !c.reached.Load() && (c.tls == nil || c.sasl == nil) && errors.Is(err, errHungUp) {
			err = fmt.Errorf("%w (does it need TLS or SASL?)", err)
		}
		return nil, err
	}
	// The seeds stay on the list, as every broker may come back elsewhere.
	known := slices.Clone(c.seeds)
	for _, b := range res.Brokers {
		known = append(known, hostPort(b.Host, b.Port))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	var brokers []string
	for _, addr := range slices.Concat(c.brokers, known) {
		if slices.Contains(known, addr) && !slices.Contains(brokers, addr) {
			brokers = append(brokers, addr)
		}
	}
	c.brokers = brokers
	return res, nil
}

// leadersIn returns the address of each partition's leader, or "" where there
// is none, from a reply about one topic.
func leadersIn(res *metadata.Response) ([]string, error) {
	if len(res.Topics) != 1 {
		return nil, errMalformed
	}
	return leadersOf(res.Topics[0], addresses(res))
}

func leadersOf(topic metadata.ResponseTopic, brokers map[int32]string) ([]string, error) {
	if err := refused(topic.ErrorCode, ""); errors.Is(err, kafka.UnknownTopicOrPartition) {
		return nil, ErrNoTopic
	} else if err != nil {
		return nil, err
	}
	leaders := make([]string, len(topic.Partitions))
	for _, p := range topic.Partitions {
		if p.PartitionIndex < 0 || int(p.PartitionIndex) >= len(leaders) {
			return nil, errMalformed
		}
		leaders[p.PartitionIndex] = brokers[p.LeaderID]
	}
	return leaders, nil
}

// addresses returns each broker's address, by node id.
func addresses(res *metadata.Response) map[int32]string {
	brokers := make(map[int32]string, len(res.Brokers))
	for _, b := range res.Brokers {
		brokers[b.NodeID] = hostPort(b.Host, b.Port)
	}
	return brokers
}

// findLeaders asks the cluster afresh, and remembers the answer.
func (c *Client) findLeaders(ctx context.Context, topic string) ([]string, error) {
	if err := checkTopic(topic); err != nil {
		return nil, err
	}
	res, err := c.metadata(ctx, []string{topic})
	if err != nil {
		return nil, err
	}
	leaders, err := leadersIn(res)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.leaders[topic] = leaders
	return leaders, nil
}

var errNoLeader = refused(int16(kafka.LeaderNotAvailable), "")

// withLeader calls use with the address of a partition's leader. If that fails,
// the leader is looked up again next time.
func (c *Client) withLeader(ctx context.Context, topic string, partition int, use func(addr string) error) (err error) {
	c.mu.Lock()
	leaders := c.leaders[topic]
	c.mu.Unlock()
	if partition < 0 || partition >= len(leaders) {
		if leaders, err = c.findLeaders(ctx, topic); err != nil {
			return err
		}
	}
	switch {
	case partition < 0 || partition >= len(leaders):
		return fmt.Errorf("there is no partition %d: the topic has %d", partition, len(leaders))
	case leaders[partition] == "":
		err = errNoLeader
	default:
		err = use(leaders[partition])
	}
	if err != nil && !errors.Is(err, context.Canceled) {
		c.mu.Lock()
		delete(c.leaders, topic)
		c.mu.Unlock()
	}
	return err
}
