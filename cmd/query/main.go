// Command query answers searches over NATS. Start more of them for throughput.
package main

import (
	"context"
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/query"
	"github.com/cairn-search/cairn/internal/service"
)

type command struct {
	service.Worker
	NATS  config.NATS  `embed:""`
	Store config.Store `embed:""`

	Collection  []string      `placeholder:"NAME" help:"Serve only this collection. Repeatable."`
	Shard       []int         `placeholder:"I" help:"Hold only this shard, and ask other workers about the rest. Repeatable."`
	Concurrency int           `placeholder:"N" help:"Requests to work on at once. The default is 4 for each core."`
	Queue       int           `placeholder:"N" default:"1024" help:"Requests that may wait their turn. More are answered 'overloaded'."`
	Poll        time.Duration `placeholder:"DURATION" default:"1s" help:"How often to look in the store for what was not announced."`
	CacheDir    string        `placeholder:"DIR" help:"Keep snapshots here between runs. The default is a temporary directory."`
	CacheSize   string        `placeholder:"BYTES" default:"10GiB" help:"Bound on the cache. Only snapshots in use can pass it."`
}

func (c *command) Run(ctx context.Context, rt *service.Runtime) error {
	cacheBytes, err := humanize.ParseBytes(c.CacheSize)
	if err != nil {
		return config.Usagef("--cache-size: %q is not a size like 10GiB", c.CacheSize)
	}
	cfg := query.Config{
		CacheDir: c.CacheDir, CacheBytes: int64(min(cacheBytes, math.MaxInt64)), Collections: c.Collection, Shards: c.Shard,
		Concurrency: c.Concurrency, Queue: c.Queue, Poll: c.Poll,
		Logger: rt.Log, Registerer: rt.Metrics, Version: service.Version(),
	}
	if err := cfg.Check(); err != nil {
		return config.Usagef("%w", err)
	}
	if cfg.Store, err = c.Store.Open(); err != nil {
		return err
	}
	if cfg.NATS, err = c.NATS.Connect("cairn-query", rt.Log); err != nil {
		return err
	}
	defer cfg.NATS.Close()

	var ready atomic.Bool
	cfg.Ready = ready.Store
	rt.SetReady(func() error {
		switch {
		case !cfg.NATS.IsConnected():
			return errors.New("not connected to NATS")
		case !ready.Load():
			return errors.New("catching up with the store")
		}
		return nil
	})
	return query.Run(ctx, cfg)
}

func main() {
	service.Main("query", "Answer Cairn searches over NATS. Start more for throughput.", &command{})
}
