//go:build integration

package integration

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// broker is a test's hold on the stack's Kafka. Every failure ends the test.
type broker struct {
	*testing.T
	kafka *stream.Client
	admin *kgo.Client // for what operators do and Cairn does not
}

func newBroker(t *testing.T) broker { return newBrokerAt(t, stack.Kafka.Addr) }

func newBrokerAt(t *testing.T, addrs ...string) broker {
	b := broker{T: t}
	b.kafka = b.connect(stream.Config{Brokers: addrs})
	var err error
	b.admin, err = kgo.NewClient(kgo.SeedBrokers(addrs...))
	must.OK(b, err)
	t.Cleanup(b.admin.Close)
	return b
}

func (b broker) eventually(check func() error) {
	b.Helper()
	must.OK(b, teststack.Eventually(check))
}

func (b broker) connect(cfg stream.Config) *stream.Client {
	c, err := stream.New(cfg)
	must.OK(b, err)
	b.Cleanup(func() { c.Close() })
	return c
}

func (b broker) trim(topic string, partition int32, start int64) {
	req := kmsg.NewPtrDeleteRecordsRequest()
	req.Topics = []kmsg.DeleteRecordsRequestTopic{{Topic: topic, Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Partition: partition, Offset: start}}}}
	res, err := req.RequestWith(b.Context(), b.admin)
	must.OK(b, err)
	must.OK(b, kerr.ErrorForCode(res.Topics[0].Partitions[0].ErrorCode))
}

func (b broker) grow(topic string, partitions int32) {
	req := kmsg.NewPtrCreatePartitionsRequest()
	req.Topics = []kmsg.CreatePartitionsRequestTopic{{Topic: topic, Count: partitions}}
	res, err := req.RequestWith(b.Context(), b.admin)
	must.OK(b, err)
	must.OK(b, kerr.ErrorForCode(res.Topics[0].ErrorCode))
	b.eventually(func() error {
		spans, err := b.kafka.Offsets(b.Context(), topic)
		if err == nil && len(spans) != int(partitions) {
			err = fmt.Errorf("the topic has %d partitions", len(spans))
		}
		return err
	})
}

func (b broker) configure(topic string, settings map[string]string) {
	req := kmsg.NewPtrIncrementalAlterConfigsRequest()
	req.Resources = []kmsg.IncrementalAlterConfigsRequestResource{{ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: topic}}
	for name, value := range settings {
		req.Resources[0].Configs = append(req.Resources[0].Configs, kmsg.IncrementalAlterConfigsRequestResourceConfig{Name: name, Value: &value})
	}
	res, err := req.RequestWith(b.Context(), b.admin)
	must.OK(b, err)
	must.OK(b, kerr.ErrorForCode(res.Resources[0].ErrorCode))
}

func (b broker) compact(topic string) {
	b.configure(topic, map[string]string{"cleanup.policy": "compact"})
	b.eventually(func() error {
		if _, err := b.kafka.Describe(b.Context(), topic, false); err == nil {
			return fmt.Errorf("%s is not compacted yet", topic)
		}
		return nil
	})
}

// awaitShares waits until a lag monitor would see a settled group whose members
// hold these numbers of partitions, fewest first.
func (b broker) awaitShares(group string, want ...int) {
	b.Helper()
	b.eventually(func() error {
		req := kmsg.NewPtrDescribeGroupsRequest()
		req.Groups = []string{group}
		res, err := req.RequestWith(b.Context(), b.admin)
		if err != nil {
			return err
		}
		var shares []int
		for _, m := range res.Groups[0].Members {
			var hand kmsg.ConsumerMemberAssignment
			if hand.ReadFrom(m.MemberAssignment) == nil && len(hand.Topics) == 1 {
				shares = append(shares, len(hand.Topics[0].Partitions))
			}
		}
		slices.Sort(shares)
		if res.Groups[0].State != "Stable" || !slices.Equal(shares, want) {
			return fmt.Errorf("group %s is %q with shares %v, want %v", group, res.Groups[0].State, shares, want)
		}
		return nil
	})
}

// committed returns a group's offsets, as a lag monitor reads them.
func (b broker) committed(group string) map[int32]int64 {
	req := kmsg.NewPtrOffsetFetchRequest()
	req.Group = group
	res, err := req.RequestWith(b.Context(), b.admin)
	must.OK(b, err)
	offsets := map[int32]int64{}
	for _, topic := range res.Topics {
		for _, p := range topic.Partitions {
			offsets[p.Partition] = p.Offset
		}
	}
	return offsets
}

// kafkaPipe is one collection with a real query worker, and a model of the rows
// that it should hold.
type kafkaPipe struct {
	broker
	name, topic string
	env         []string
	client      *client.Client

	next    int // the next id
	want    []string
	receipt client.Receipt
}

func newKafkaPipe(t *testing.T, name string, partitions int) *kafkaPipe {
	return newKafkaPipeAt(t, name, partitions, stack.Kafka.Addr)
}

func newKafkaPipeAt(t *testing.T, name string, partitions int, addrs ...string) *kafkaPipe {
	p := &kafkaPipe{broker: newBrokerAt(t, addrs...), name: name, topic: "cairn." + name, receipt: client.Receipt{Offsets: client.Offsets{}}}
	p.env = append(stack.Env(name), "CAIRN_KAFKA="+strings.Join(addrs, ","))
	teststack.Cairn(t, p.env, "create", name, "--dim", "64", "--partitions", strconv.Itoa(partitions))
	teststack.Worker(t, p.env, "query", "--cache-dir", t.TempDir())
	var err error
	p.client, err = client.New(client.Config{NATS: stack.NATS.URL})
	must.OK(p, err)
	t.Cleanup(p.client.Close)
	return p
}

func (p *kafkaPipe) ingest(args ...string) *teststack.Process {
	return teststack.Worker(p.T, p.env, "ingest", append([]string{"--session-timeout", "2s", "--seal-after", "20ms"}, args...)...)
}

// message returns a message of a few new rows, and their ids. It compresses well.
func (p *kafkaPipe) message() (value []byte, ids []string) {
	var rows []index.Row
	for range 3 {
		vector := make([]float32, 64)
		vector[0] = float32(p.next)
		ids = append(ids, strconv.Itoa(p.next))
		rows = append(rows, index.Row{ID: strconv.Itoa(p.next), Vector: vector})
		p.next++
	}
	_, value, _, err := (arrowio.Topic{}).Encode(rows, 1<<20)
	must.OK(p, err)
	return value, ids
}

// write sends one message to each of the partitions, and expects its rows.
func (p *kafkaPipe) write(partitions ...int) {
	for _, partition := range partitions {
		value, ids := p.message()
		next, err := p.kafka.Produce(p.Context(), p.topic, partition, stream.Record{Value: value})
		must.OK(p, err)
		p.want, p.receipt.Offsets[int32(partition)] = append(p.want, ids...), next
	}
}

// check searches after the receipt, and must find the model's rows, once each.
func (p *kafkaPipe) check() {
	p.Helper()
	var reply *client.SearchReply
	p.eventually(func() (err error) {
		reply, err = p.client.Search(p.Context(), p.name, client.Query{Vector: make([]float32, 64), K: 10_000, Exact: true, After: p.receipt})
		return err
	})
	var got []string
	for _, hit := range reply.Results[0].Hits {
		got = append(got, hit.ID)
	}
	slices.Sort(got)
	if !slices.Equal(got, slices.Sorted(slices.Values(p.want))) {
		p.Fatalf("found rows %v, want %v", got, p.want)
	}
}

// checkSettled is check, and that `cairn status` shows no lag and no rejects.
func (p *kafkaPipe) checkSettled() {
	p.Helper()
	p.check()
	out := teststack.Cairn(p.T, p.env, "status", p.name, "--json")
	var status struct{ Rows, Lag, Rejected int }
	must.OK(p, json.Unmarshal([]byte(out), &status))
	if status.Rows != len(p.want) || status.Lag != 0 || status.Rejected != 0 {
		p.Errorf("want %d rows, no lag and no rejects, got %s", len(p.want), out)
	}
}

// awaitStatus waits until `cairn status` says text.
func (p *kafkaPipe) awaitStatus(text string) {
	p.Helper()
	p.eventually(func() error {
		res := teststack.Run(p.T, p.env, teststack.Program(p.T, "cairn"), "status", p.name)
		if !strings.Contains(strings.Join(strings.Fields(res.Stdout), " "), text) {
			return fmt.Errorf("status does not say %q:\n%s%s", text, res.Stdout, res.Stderr)
		}
		return nil
	})
}

// group waits for ingest's consumer group to appear, and returns its id.
func (p *kafkaPipe) group() (id string) {
	p.eventually(func() error {
		res, err := kmsg.NewPtrListGroupsRequest().RequestWith(p.Context(), p.admin)
		if err != nil {
			return err
		}
		for _, g := range res.Groups {
			id = g.Group
			if strings.HasPrefix(id, "cairn."+p.name+".") {
				return nil
			}
		}
		return fmt.Errorf("%s has no consumer group", p.name)
	})
	return id
}
