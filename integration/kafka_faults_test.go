//go:build integration

package integration

import (
	"fmt"
	"maps"
	"strings"
	"syscall"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

func TestKafkaRebalancesAndAddedPartitions(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-rebalance", 4)
	all := []int{0, 1, 2, 3}
	// Each change happens with writes on the way.
	step := func(change func(), shares ...int) {
		t.Helper()
		p.write(all...)
		change()
		p.write(all...)
		p.awaitShares(p.group(), shares...)
		p.write(all...)
		p.check()
	}
	var first, second *teststack.Process
	step(func() { first = p.ingest() }, 4)
	step(func() { second = p.ingest() }, 2, 2)
	step(func() {
		p.grow(p.topic, 6)
		all = append(all, 4, 5)
	}, 3, 3)
	step(func() { must.OK(p, first.Signal(syscall.SIGSTOP)) }, 6)
	step(func() { must.OK(p, first.Signal(syscall.SIGCONT)) }, 3, 3)
	step(func() { must.OK(p, second.Stop()) }, 6)
	step(func() { must.OK(p, first.Restart()) }, 6)
	p.checkSettled()

	p.eventually(func() error {
		if got := p.committed(p.group()); !maps.Equal(got, p.receipt.Offsets) {
			return fmt.Errorf("a lag monitor sees offsets %v, want %v", got, p.receipt)
		}
		return nil
	})
}

func TestKafkaBrokerRestart(t *testing.T) {
	p := newKafkaPipe(t, "kafka-restart", 2)
	p.ingest()
	p.write(0, 1)
	p.check()
	p.write(0, 1)
	must.OK(p, stack.Kafka.Restart())
	p.write(0, 1)
	p.checkSettled()
}

func TestKafkaTrimmedTopic(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-trimmed", 2)
	ten := make([]int, 10)
	ingest := p.ingest()
	p.write(ten...)
	p.check()
	must.OK(p, ingest.Stop())

	read := len(p.want)
	p.write(ten...)
	p.want = p.want[:read] // these are trimmed unread
	p.write(0)
	beyond := append([]string(nil), p.want[read:]...)
	p.trim(p.topic, 0, 20)

	// Partition 0 stops, and partition 1 goes on.
	p.want, p.receipt.Offsets[0] = p.want[:read], 10
	must.OK(p, ingest.Start())
	p.awaitStatus("offset 10 but Kafka has trimmed it to start at 20")
	p.write(1)
	p.check()

	must.OK(p, ingest.Stop())
	p.ingest("--skip-gaps")
	p.want, p.receipt.Offsets[0] = append(p.want, beyond...), 21
	p.checkSettled()
}

func TestKafkaRecreatedTopic(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-recreated", 1)
	p.ingest()
	p.write(0, 0, 0)
	p.check()

	must.OK(p, p.kafka.DeleteTopic(t.Context(), p.topic))
	must.OK(p, p.kafka.CreateTopic(t.Context(), p.topic, stream.TopicOptions{Partitions: 1}))
	p.awaitStatus("cairn repair")
	p.check()
	p.write(0)
	teststack.Cairn(t, p.env, "repair", p.name)
	p.checkSettled()
}

func TestKafkaCompactedTopic(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-compacted", 1)
	const other = "kafka-compacted-other"
	must.OK(p, p.kafka.CreateTopic(t.Context(), other, stream.TopicOptions{Partitions: 1}))
	p.compact(other)
	res := teststack.Run(t, p.env, teststack.Program(t, "cairn"), "create", "other", "--dim", "2", "--topic", other)
	if res.Code != 1 || !strings.Contains(res.Stderr, "cleanup.policy=delete") {
		t.Errorf("create on a compacted topic gave %+v", res)
	}

	// A topic can also be changed after the collection was made.
	p.compact(p.topic)
	p.ingest()
	p.awaitStatus("compacted")
}
