// Command builder turns each collection's snapshot and the segments after it into the next snapshot, and cleans up.
package main

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/internal/worker/service"
)

type command struct {
	builder.Config
	Nice int `default:"10" placeholder:"N" help:"Run at this niceness, so that builds give way to searches on the same machine."`

	Memory config.Memory `embed:""`
	Cache  config.Cache  `embed:""`
	NATS   config.NATS   `embed:""`
	Store  config.Store  `embed:""`
	service.Worker
}

func (c *command) Validate() error {
	switch {
	case min(c.Every, c.Poll, c.Grace, c.KeepDeletes, c.RollbackHold) <= 0 || c.KeepVersions < 1:
		return errors.New("times and --keep-versions must be above zero")
	case slices.Min(append([]int{c.Threads}, c.Shards...)) < 0:
		return errors.New("--shard and --threads cannot be negative")
	case c.SleepAfter < 0:
		return errors.New("--sleep-after cannot be negative")
	case c.Nice < 0 || c.Nice > 19:
		return errors.New("--nice must be from 0 to 19")
	}
	return builder.Memory(c.Memory.Bytes()).Check()
}

func (c *command) Run(ctx context.Context, rt *service.Runtime) (err error) {
	service.BeNice(c.Nice)
	cfg := c.Config
	cfg.Memory, cfg.CacheDir, cfg.CacheBytes = builder.Memory(c.Memory.Bytes()), c.Cache.Path(), int64(c.Cache.Size)
	cfg.SleepAfter, cfg.Logger, cfg.Registerer = cmp.Or(c.SleepAfter, builder.NeverSleep), rt.Log, rt.Metrics
	defer cfg.Memory.LimitHeap()()
	if c.Once { // under cron, failing is better than waiting out an outage
		cfg.Store, err = c.Store.OpenForWriting(ctx)
	} else {
		cfg.Store, err = c.Store.WaitForWriting(ctx, rt.Log)
	}
	if err != nil {
		return err
	}
	if cfg.NATS, err = c.NATS.Connect("cairn-builder", rt.Log); err != nil {
		return err
	}
	defer cfg.NATS.Close() // which sends any last announcement
	cfg.Ready = rt.Readiness("cannot reach the store")
	return builder.Run(ctx, cfg)
}

func main() {
	service.Main("builder", "Build and publish snapshots, and delete what is no longer needed.", &command{})
}
