// Command ingest copies each collection's Kafka topic into the store. Start more to share the partitions.
package main

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/internal/worker/service"
	"github.com/cairn-search/cairn/stream"
)

type command struct {
	Collection     []string      `placeholder:"NAME" help:"Ingest only these collections."`
	SealAfter      time.Duration `default:"250ms" placeholder:"TIME" help:"Time between the segments of a busy partition."`
	SealBytes      config.Size   `default:"8MiB" placeholder:"SIZE" help:"Seal a segment sooner at this size."`
	BufferBytes    config.Size   `default:"128MiB" placeholder:"SIZE" help:"Stop fetching while this much waits for the store."`
	SkipGaps       bool          `help:"Go on past messages that Kafka has trimmed. Their rows are lost."`
	SessionTimeout time.Duration `default:"6s" placeholder:"TIME" help:"How long a dead worker's partitions wait for another."`
	Poll           time.Duration `default:"2s" placeholder:"TIME" help:"How often to look for collections that were not announced."`
	SleepAfter     time.Duration `default:"30s" placeholder:"TIME" help:"Let a collection sleep after this long without a write. 0 means never."`
	Admin          bool          `help:"Create, drop and list collections for whoever may publish to cairn.admin.v1.>."`

	Kafka config.Kafka `embed:""`
	NATS  config.NATS  `embed:""`
	Store config.Store `embed:""`
	service.Worker
}

func (c *command) Validate() error {
	if min(c.SealAfter, c.SessionTimeout, c.Poll) <= 0 || min(c.SealBytes, c.BufferBytes) <= 0 {
		return errors.New("times and sizes must be above zero")
	}
	if c.SleepAfter < 0 {
		return errors.New("--sleep-after cannot be negative; 0 means never")
	}
	return nil
}

func (c *command) Run(ctx context.Context, rt *service.Runtime) error {
	store, err := c.Store.WaitForWriting(ctx, rt.Log)
	if err != nil {
		return err
	}
	kafka, err := c.Kafka.Open(rt.Log)
	if err != nil {
		return err
	}
	defer kafka.Close()
	// Brokers that are down are waited for, but ones that refuse our credentials are not.
	if err := kafka.Ping(ctx); err != nil && !errors.Is(err, stream.ErrUnreachable) {
		return err
	}
	nc, err := c.NATS.Connect("cairn-ingest", rt.Log)
	if err != nil {
		return err
	}
	defer nc.Close()
	if c.Admin {
		stop, err := admin.Serve(nc, admin.Config{Kafka: c.Kafka, Store: c.Store, Logger: rt.Log})
		if err != nil {
			return err
		}
		defer stop()
	}
	return ingest.Run(ctx, ingest.Config{
		Store: store, Kafka: kafka, NATS: nc, Collections: c.Collection,
		SealAfter: c.SealAfter, SealBytes: int64(c.SealBytes), BufferBytes: int64(c.BufferBytes), SkipGaps: c.SkipGaps,
		SessionTimeout: c.SessionTimeout, Poll: c.Poll, SleepAfter: cmp.Or(c.SleepAfter, ingest.NeverSleep),
		Logger: rt.Log, Registerer: rt.Metrics,
		Ready: rt.Readiness("cannot reach the store or Kafka"),
	})
}

func main() {
	service.Main("ingest", "Copy collections from Kafka into the store. Start more to share the partitions.", &command{})
}
