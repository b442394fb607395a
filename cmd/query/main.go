// Command query answers searches over NATS. Start more of them for throughput.
package main

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/worker/query"
	"github.com/cairn-search/cairn/internal/worker/service"
)

type command struct {
	service.Worker
	NATS   config.NATS   `embed:""`
	Store  config.Store  `embed:""`
	Cache  config.Cache  `embed:""`
	Memory config.Memory `embed:""`

	Collection   []string      `placeholder:"NAME" help:"Serve only this collection. Repeatable."`
	Shard        []int         `placeholder:"I" help:"Hold only this shard, and ask other workers about the rest. Repeatable."`
	Concurrency  int           `placeholder:"N" help:"Requests to work on at once. The default is 4 for each core."`
	Queue        int           `placeholder:"N" default:"1024" help:"Requests that may wait their turn. More are answered 'overloaded'."`
	Poll         time.Duration `placeholder:"TIME" default:"1s" help:"How often to look in the store for what was not announced."`
	SleepAfter   time.Duration `placeholder:"TIME" default:"30s" help:"Unload a collection after this long with no request and no write. The next of either wakes it. 0 means never."`
	MapOriginals bool          `group:"Memory" help:"Keep originals and stored fields in memory too, and not on disk. Searches are quicker."`
	AuditShare   float64       `placeholder:"SHARE" default:"0.03" help:"The share of one core for audits, which measure live recall and raise the effort where it falls short. 0 turns them off."`
}

func (c *command) Run(ctx context.Context, rt *service.Runtime) (err error) {
	cfg := query.Config{
		CacheDir: c.Cache.Path(), CacheBytes: int64(c.Cache.Size), Collections: c.Collection, Shards: c.Shard,
		Concurrency: c.Concurrency, Queue: c.Queue, Poll: c.Poll, AuditShare: &c.AuditShare,
		SleepAfter: cmp.Or(c.SleepAfter, query.NeverSleep), MemoryBytes: c.Memory.Bytes(), MapOriginals: c.MapOriginals,
		Logger: rt.Log, Registerer: rt.Metrics, Version: service.Version(),
	}
	if err := cfg.Check(); err != nil {
		return config.Usagef("%w", err)
	}
	cfg.Concurrency = cmp.Or(cfg.Concurrency, query.DefaultConcurrency()) // which must not count the spare threads
	service.AddSpareThreads()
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
