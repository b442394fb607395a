//go:build integration

package integration

import (
	"fmt"
	"maps"
	"strings"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// sleeper is an ingest worker whose collection sleeps after a short quiet.
type sleeper struct {
	*teststack.Process
	addr string
}

func (p *kafkaPipe) sleeper() sleeper {
	addr := teststack.FreeAddr()
	return sleeper{p.ingest("--sleep-after", "1s", "--poll", "200ms", "--http", addr), addr}
}

// awaitSleep waits until the workers sleep, and a lag monitor sees an empty group with no lag.
func (p *kafkaPipe) awaitSleep(workers ...sleeper) {
	p.Helper()
	p.eventually(func() error {
		for _, w := range workers {
			page, err := teststack.Fetch(w.addr, "/metrics")
			if err != nil {
				return err
			}
			if !strings.Contains(page, "\ncairn_ingest_sleeping_collections 1\n") {
				return fmt.Errorf("the worker at %s is awake", w.addr)
			}
		}
		req := kmsg.NewPtrDescribeGroupsRequest()
		req.Groups = []string{p.group()}
		res, err := req.RequestWith(p.Context(), p.admin)
		if err != nil {
			return err
		}
		if got := p.committed(p.group()); len(res.Groups[0].Members) > 0 || !maps.Equal(got, p.receipt.Offsets) {
			return fmt.Errorf("the group has %d members and offsets %v, want none and %v", len(res.Groups[0].Members), got, p.receipt)
		}
		return nil
	})
}

func TestKafkaSleepAndWake(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-sleep", 2)
	first, second := p.sleeper(), p.sleeper()
	for _, partitions := range [][]int{{0, 1}, {1}} {
		p.write(partitions...)
		p.check()
		p.awaitSleep(first, second)
	}

	// Neither worker counts on the other.
	must.OK(p, first.Signal(syscall.SIGSTOP))
	p.write(0, 1)
	p.check()
	first.Kill()
	p.awaitSleep(second)

	p.grow(p.topic, 3)
	p.write(2)
	p.checkSettled()
	p.awaitSleep(second)

	must.OK(p, p.kafka.DeleteTopic(t.Context(), p.topic))
	must.OK(p, p.kafka.CreateTopic(t.Context(), p.topic, stream.TopicOptions{Partitions: 3}))
	p.awaitStatus("re-created")
	p.check()
}

func TestKafkaTrimmedInSleep(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-sleep-trimmed", 1)
	worker := p.sleeper()
	p.write(0)
	p.awaitSleep(worker)

	must.OK(p, worker.Signal(syscall.SIGSTOP))
	p.write(0, 0)
	p.trim(p.topic, 0, 3)
	must.OK(p, worker.Signal(syscall.SIGCONT))
	p.awaitStatus("offset 1 but Kafka has trimmed it to start at 3")
}
