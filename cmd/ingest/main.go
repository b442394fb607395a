// Command ingest copies each collection's Kafka topic into the store. Start more to share the partitions.
package main

import (
	"cmp"
	"context"
	"errors"

	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/internal/worker/service"
	"github.com/cairn-search/cairn/stream"
)

type command struct {
	ingest.Config
	SealBytes   config.Size `default:"8MiB" placeholder:"SIZE" help:"Seal a segment sooner at this size."`
	BufferBytes config.Size `default:"128MiB" placeholder:"SIZE" help:"Stop fetching while this much waits for the store."`
	Admin       bool        `help:"Create, drop and list collections for whoever may publish to cairn.admin.v1.>."`

	Kafka    config.Kafka    `embed:""`
	NATS     config.NATS     `embed:""`
	Store    config.Store    `embed:""`
	Registry config.Registry `embed:""`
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

func (c *command) Run(ctx context.Context, rt *service.Runtime) (err error) {
	cfg := c.Config
	cfg.SealBytes, cfg.BufferBytes = int64(c.SealBytes), int64(c.BufferBytes)
	cfg.SleepAfter, cfg.Logger, cfg.Registerer = cmp.Or(c.SleepAfter, ingest.NeverSleep), rt.Log, rt.Metrics
	if cfg.Registry, err = c.Registry.Open(); err != nil {
		return err
	}
	if cfg.Store, err = c.Store.WaitForWriting(ctx, rt.Log); err != nil {
		return err
	}
	if cfg.Kafka, err = c.Kafka.Open(rt.Log); err != nil {
		return err
	}
	defer cfg.Kafka.Close()
	// Brokers that are down are waited for, but ones that refuse our credentials are not.
	if err := cfg.Kafka.Ping(ctx); err != nil && !errors.Is(err, stream.ErrUnreachable) {
		return err
	}
	if cfg.NATS, err = c.NATS.Connect("cairn-ingest", rt.Log); err != nil {
		return err
	}
	defer cfg.NATS.Close()
	if c.Admin {
		stop, err := admin.Serve(cfg.NATS, admin.Config{Kafka: c.Kafka, Store: c.Store, Logger: rt.Log})
		if err != nil {
			return err
		}
		defer stop()
	}
	cfg.Ready = rt.Readiness("cannot reach the store or Kafka")
	return ingest.Run(ctx, cfg)
}

func main() {
	service.Main("ingest", "Copy collections from Kafka into the store. Start more to share the partitions.", &command{})
}
