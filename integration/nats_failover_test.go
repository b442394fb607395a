//go:build integration

package integration

import (
	"context"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// Clients and workers are given only the server that fails, so all of them have to move, to one that they
// learned of. Every call has the default timeout.
func TestCallsOutliveANATSServerAndAReplica(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]syscall.Signal{"nats-frozen": syscall.SIGSTOP, "nats-killed": syscall.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := must.Get(teststack.StartNATSCluster(t.TempDir()))
			t.Cleanup(cluster.Kill)
			failing := cluster.Servers[0]
			d := deploy(t, name, append(stack.Env(name), "CAIRN_NATS="+failing.URL), "--shards", "2")
			d.start("ingest")
			d.start("query", "--shard", "0")
			d.start("query", "--shard", "1")
			replica := d.start("query", "--shard", "1")
			d.load(0, 20)
			connect := func(url string) *client.Client {
				c := must.Get(client.New(client.Config{NATS: url, Kafka: stream.Config{Brokers: []string{stack.Kafka.Addr}}}))
				t.Cleanup(c.Close)
				return c
			}
			queries := d.vectors.Take(1024)
			calls := func(c *client.Client, q client.Query) error {
				var err error
				q.After, err = c.Delete(context.Background(), name, "none")
				if err == nil {
					_, err = c.Search(context.Background(), name, q)
				}
				return err
			}
			quiet, busy := connect(failing.URL), connect(failing.URL)
			must.OK(t, calls(busy, client.Query{Vector: queries[0]}))

			must.OK(t, failing.Signal(fault))
			var group errgroup.Group
			group.Go(func() error { return calls(quiet, client.Query{Vector: queries[0]}) })
			// These fill the connection's buffers, so that a write blocks.
			wide := map[string]any{"x": map[string]any{"$nin": slices.Repeat([]string{strings.Repeat("x", 500)}, 1000)}}
			group.Go(func() error { return calls(busy, client.Query{Vectors: queries, Filter: wide}) })
			must.OK(t, calls(connect(cluster.URL()), client.Query{Vector: queries[0]}))
			must.OK(t, group.Wait())

			must.OK(t, replica.Signal(fault))
			for _, query := range queries[:20] {
				group.Go(func() error { return calls(quiet, client.Query{Vector: query}) })
			}
			must.OK(t, group.Wait())
		})
	}
}
