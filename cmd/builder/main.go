// Command builder turns each collection's snapshot and the segments after it into the next snapshot, and cleans up.
package main

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/internal/worker/service"
	"github.com/cairn-search/cairn/objectstore"
)

type command struct {
	Once       bool          `help:"Build what has changed, clean up and exit, as for cron."`
	Every      time.Duration `default:"10m" placeholder:"TIME" help:"Build this long after a write, or sooner when the tail is large."`
	Collection []string      `placeholder:"NAME" help:"Build only these collections."`
	Shard      []int         `placeholder:"I" help:"Build only these shards."`
	Threads    int           `placeholder:"N" help:"Cores to build on, if not all."`
	Nice       int           `default:"10" placeholder:"N" help:"Run at this niceness, so that builds give way to searches on the same machine."`
	Poll       time.Duration `default:"2s" placeholder:"TIME" help:"How often to look for new collections and segments."`
	SleepAfter time.Duration `default:"30s" placeholder:"TIME" help:"Stop polling a collection that has had no write for this long, until the next. 0 means never."`

	KeepVersions int           `group:"Retention" default:"5" placeholder:"N" help:"Snapshots to retain for rollback and search."`
	Grace        time.Duration `group:"Retention" default:"10m" placeholder:"TIME" help:"Keep files this long after they leave the catalog."`
	KeepDeletes  time.Duration `group:"Retention" default:"168h" placeholder:"TIME" help:"Remember a delete at least this long, so that a late older write loses to it."`
	RollbackHold time.Duration `group:"Retention" default:"1h" placeholder:"TIME" help:"Do not build a collection for this long after a rollback."`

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
	case slices.Min(append([]int{c.Threads}, c.Shard...)) < 0:
		return errors.New("--shard and --threads cannot be negative")
	case c.SleepAfter < 0:
		return errors.New("--sleep-after cannot be negative")
	case c.Nice < 0 || c.Nice > 19:
		return errors.New("--nice must be from 0 to 19")
	}
	return builder.Memory(c.Memory.Bytes()).Check()
}

func (c *command) Run(ctx context.Context, rt *service.Runtime) error {
	service.BeNice(c.Nice)
	memory := builder.Memory(c.Memory.Bytes())
	defer memory.LimitHeap()()
	store, err := c.openStore(ctx, rt)
	if err != nil {
		return err
	}
	nc, err := c.NATS.Connect("cairn-builder", rt.Log)
	if err != nil {
		return err
	}
	defer nc.Close() // which sends any last announcement
	return builder.Run(ctx, builder.Config{
		Store: store, NATS: nc, Collections: c.Collection, Shards: c.Shard,
		Once: c.Once, Every: c.Every, Poll: c.Poll, SleepAfter: cmp.Or(c.SleepAfter, builder.NeverSleep), Threads: c.Threads,
		KeepVersions: c.KeepVersions, Grace: c.Grace, KeepDeletes: c.KeepDeletes, RollbackHold: c.RollbackHold,
		Memory: memory, CacheDir: c.Cache.Path(), CacheBytes: int64(c.Cache.Size), Logger: rt.Log, Registerer: rt.Metrics,
		Ready: rt.Readiness("cannot reach the store"),
	})
}

// openStore waits out an outage, except under cron, where failing is better than hanging.
func (c *command) openStore(ctx context.Context, rt *service.Runtime) (objectstore.Store, error) {
	if c.Once {
		return c.Store.OpenForWriting(ctx)
	}
	return c.Store.WaitForWriting(ctx, rt.Log)
}

func main() {
	service.Main("builder", "Build and publish snapshots, and delete what is no longer needed.", &command{})
}
