package stream

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"go.uber.org/goleak"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const topic = "rows"

func startCluster(t testing.TB, opts ...kfake.Opt) *kfake.Cluster {
	cluster, err := kfake.NewCluster(append([]kfake.Opt{kfake.NumBrokers(1), kfake.GroupMinSessionTimeout(time.Millisecond)}, opts...)...)
	must.OK(t, err)
	t.Cleanup(cluster.Close)
	return cluster
}

func connect(t testing.TB, cfg Config) *Client {
	cfg.Logger = slog.New(slog.DiscardHandler)
	c, err := New(cfg)
	must.OK(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// setUp returns a cluster that has the topic, and a client that knows one broker.
func setUp(t testing.TB, partitions int, opts ...kfake.Opt) (*kfake.Cluster, *Client) {
	cluster := startCluster(t, opts...)
	c := connect(t, Config{Brokers: cluster.ListenAddrs()[:1]})
	must.OK(t, c.CreateTopic(t.Context(), topic, TopicOptions{Partitions: partitions}))
	return cluster, c
}

// otherClient is an independent implementation of the protocol.
func otherClient(t testing.TB, cluster *kfake.Cluster, opts ...kgo.Opt) *kgo.Client {
	other, err := kgo.NewClient(append(opts, kgo.SeedBrokers(cluster.ListenAddrs()...), kgo.DefaultProduceTopic(topic))...)
	must.OK(t, err)
	t.Cleanup(other.Close)
	return other
}

func put(t *testing.T, c *Client, partition int, values ...string) int64 {
	t.Helper()
	var raw [][]byte
	for _, v := range values {
		raw = append(raw, []byte(v))
	}
	next, err := c.Produce(t.Context(), topic, partition, Unkeyed(raw...)...)
	must.OK(t, err)
	return next
}

// drain reads until the reader stops moving.
func drain(t *testing.T, r *Reader) (all []Message) {
	t.Helper()
	for before := int64(-1); r.Offset() != before; {
		before = r.Offset()
		msgs, err := r.Fetch(t.Context(), 0)
		must.OK(t, err)
		all = append(all, msgs...)
	}
	return all
}

func wantValues(t *testing.T, msgs []Message, want ...string) {
	t.Helper()
	var got []string
	for _, m := range msgs {
		must.OK(t, m.Err)
		got = append(got, string(m.Value))
	}
	if !slices.Equal(got, want) {
		t.Errorf("read %.30q, want %.30q", got, want)
	}
}

func scan(ctx context.Context, c *Client) (all []Message, _ error) {
	for m, err := range c.Scan(ctx, topic) {
		if err != nil {
			return all, err
		}
		all = append(all, m)
	}
	return all, nil
}
