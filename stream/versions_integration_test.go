//go:build integration

package stream

import (
	"testing"

	"github.com/segmentio/kafka-go/protocol"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// A real broker offers every version, so this end holds back. It must not run beside other tests.
func TestRealKafkaIsReadWithEveryVersionOfFetch(t *testing.T) {
	stack, err := teststack.Start(teststack.Options{})
	must.OK(t, err)
	t.Cleanup(stack.Close)
	broker := stack.Kafka
	writer := connect(t, Config{Brokers: []string{broker.Addr}})
	must.OK(t, writer.CreateTopic(t.Context(), topic, TopicOptions{Partitions: 1}))
	put(t, writer, 0, "a", "b")

	all := versions[protocol.Fetch]
	defer func() { versions[protocol.Fetch] = all }()
	for version := all[0]; version <= all[1]; version++ {
		versions[protocol.Fetch] = [2]int16{version, version}
		c := connect(t, Config{Brokers: []string{broker.Addr}})
		wantValues(t, drain(t, c.NewReader(topic, 0, 1)), "b")
		_, err := c.NewReader(topic, 0, 3).Fetch(t.Context(), 0)
		must.Be(t, err, ErrPastEnd, "ends at offset 2")
	}
}
