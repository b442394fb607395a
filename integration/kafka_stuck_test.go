//go:build integration

package integration

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// producer is another team's client, which picks its own partitions and timestamps.
func (b broker) producer(opts ...kgo.Opt) *kgo.Client {
	c, err := kgo.NewClient(append(opts, kgo.SeedBrokers(stack.Kafka.Addr), kgo.RecordPartitioner(kgo.ManualPartitioner()))...)
	must.OK(b, err)
	b.Cleanup(c.Close)
	return c
}

func (p *kafkaPipe) writeAhead(partition int) {
	value, ids := p.message()
	record := &kgo.Record{Topic: p.topic, Partition: int32(partition), Value: value, Timestamp: time.Now().Add(30 * time.Minute)}
	must.OK(p, p.producer().ProduceSync(p.Context(), record).FirstErr())
	p.want, p.receipt.Offsets[int32(partition)] = append(p.want, ids...), record.Offset+1
}

func TestKafkaClockAheadRevivesNoRow(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-clock", 2)
	p.ingest()
	p.writeAhead(0)
	p.write(0, 0)
	p.check()
	id := p.want[3+slices.IndexFunc(p.want[3:], func(id string) bool { return protocol.PartitionOf(id, 2) == 1 })]
	_, value, _, err := (arrowio.Topic{}).Encode([]index.Row{{ID: id, Kind: index.Delete}}, 1<<20)
	must.OK(t, err)
	p.receipt.Offsets[1], err = p.kafka.Produce(t.Context(), p.topic, 1, stream.Record{Value: value})
	must.OK(t, err)
	p.want = slices.DeleteFunc(p.want, func(other string) bool { return other == id })
	p.checkSettled()
}

func TestKafkaOpenTransactionIsAStall(t *testing.T) {
	t.Parallel()
	p, metrics := newKafkaPipe(t, "kafka-open", 1), teststack.FreeAddr()
	p.ingest("--poll", "100ms", "--http", metrics)
	other := p.producer(kgo.TransactionalID(p.name), kgo.TransactionTimeout(teststack.Patience))
	must.OK(t, other.BeginTransaction())
	must.OK(t, other.ProduceSync(t.Context(), &kgo.Record{Topic: p.topic}).FirstErr())
	p.write(0)
	p.awaitStatus("an open transaction holds back")
	p.awaitMetric(metrics, `cairn_ingest_stalled{collection="kafka-open",partition="0"} 1`)
	must.OK(t, other.EndTransaction(t.Context(), kgo.TryAbort))
	p.check()
}

func TestKafkaBusyPartitionHidesNoStuckOne(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-half", 2)
	// The group waits minutes for a frozen member, and its partition with it.
	frozen := p.ingest("--session-timeout", "4m")
	p.awaitShares(p.group(), 2)
	p.ingest()
	p.awaitShares(p.group(), 1, 1)
	must.OK(t, frozen.Signal(syscall.SIGSTOP))
	done := make(chan struct{})
	defer func() { done <- struct{}{} }()
	value, _ := p.message()
	go func() {
		for partition := 0; ; partition = 1 - partition {
			select {
			case <-done:
				return
			case <-time.After(10 * time.Millisecond):
				p.kafka.Produce(t.Context(), p.topic, partition, stream.Record{Value: value}) // status has nothing to say unless these land
			}
		}
	}()
	p.awaitStatus("none was stored")
}

func TestKafkaDeniedRejectsHoldUpNoOtherCollection(t *testing.T) {
	t.Parallel()
	const prefix = "cairn.kafka-denied"
	p := newKafkaPipe(t, "kafka-denied-not", 1)
	teststack.Cairn(t, p.env, "create", "kafka-denied", "--dim", "64", "--partitions", "4")
	acl := func(resource kmsg.ACLResourceType, name string, permission kmsg.ACLPermissionType) kmsg.CreateACLsRequestCreation {
		return kmsg.CreateACLsRequestCreation{
			ResourceType: resource, ResourceName: name, ResourcePatternType: kmsg.ACLResourcePatternTypePrefixed,
			Principal: "User:" + teststack.KafkaRestricted, Host: "*", Operation: kmsg.ACLOperationAll, PermissionType: permission,
		}
	}
	req := kmsg.NewPtrCreateACLsRequest()
	req.Creations = []kmsg.CreateACLsRequestCreation{
		acl(kmsg.ACLResourceTypeTopic, prefix+".rejected", kmsg.ACLPermissionTypeDeny),
		acl(kmsg.ACLResourceTypeTopic, prefix, kmsg.ACLPermissionTypeAllow),
		acl(kmsg.ACLResourceTypeGroup, prefix, kmsg.ACLPermissionTypeAllow),
	}
	res, err := req.RequestWith(t.Context(), p.admin)
	must.OK(t, err)
	for _, result := range res.Results {
		must.OK(t, kerr.ErrorForCode(result.ErrorCode))
	}

	// Each partition has a bad message, and then more than the whole buffer.
	rows := make([]index.Row, 3000)
	for i := range rows {
		rows[i] = index.Row{ID: fmt.Sprint(i), Vector: slices.Repeat([]float32{0.1}, 64)}
	}
	_, backlog, _, err := (arrowio.Topic{}).Encode(rows, 900_000)
	must.OK(t, err)
	for partition := range 4 {
		_, err := p.kafka.Produce(t.Context(), prefix, partition, stream.Unkeyed([]byte("\x00bad"), backlog, backlog, backlog, backlog)...)
		must.OK(t, err)
	}
	metrics := teststack.FreeAddr()
	p.ingest("--buffer-bytes", "2MiB", "--poll", "100ms", "--http", metrics, "--kafka", stack.Kafka.SASLAddr, "--kafka-ca", stack.Certs.CAFile,
		"--kafka-sasl", "plain", "--kafka-user", teststack.KafkaRestricted, "--kafka-password", stack.Kafka.Password)
	for partition := range 4 {
		p.awaitMetric(metrics, fmt.Sprintf(`cairn_ingest_stalled{collection="kafka-denied",partition="%d"} 1`, partition))
	}
	p.write(0)
	p.check()
}
