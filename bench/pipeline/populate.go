package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/stream"
)

const (
	// Enough collections are made at once to hide the seconds that each may wait for Kafka's rebalance.
	createdAtOnce = 128
	// Few are built at once. A query worker keeps a collection awake in proportion to the time that it took to
	// load, so one that is starved of the cores just then would stay awake for minutes.
	builtAtOnce = 4
	// One collection in this many gets a snapshot. The others have only their log.
	builtOneIn = 4
	// Progress is shown after this many collections.
	showEvery = 250
)

// rowsOf returns the rows of a group's nth collection, which are a run of the data set's.
func (c *collectionsRun) rowsOf(n int) []client.Row {
	rows := make([]client.Row, c.RowsEach)
	for i := range rows {
		rows[i] = client.Row{ID: strconv.Itoa(i), Vector: c.data.rows[(n*c.RowsEach+i)%len(c.data.rows)].Vector}
	}
	return rows
}

// populate makes a group of collections, fills them through the running workers, and builds some.
func (c *collectionsRun) populate(ctx context.Context, group string, count int) error {
	err := inParallel(ctx, "filling "+group+" collections", count, createdAtOnce, func(ctx context.Context, n int) error {
		return c.fill(ctx, nameOf(group, n), n)
	})
	if err != nil {
		return err
	}
	return inParallel(ctx, "building "+group+" collections", (count+builtOneIn-1)/builtOneIn, builtAtOnce, func(ctx context.Context, n int) error {
		return c.buildAndServe(ctx, nameOf(group, n*builtOneIn))
	})
}

// inParallel does count jobs, some at once, and shows its progress.
func inParallel(ctx context.Context, what string, count, atOnce int, do func(ctx context.Context, n int) error) error {
	slog.Info(what, "count", count)
	var done atomic.Int64
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for n := 0; n < count && groupCtx.Err() == nil; n++ {
		group.Go(func() error {
			if err := do(groupCtx, n); err != nil {
				return fmt.Errorf("%s, number %d: %w", what, n, err)
			}
			if sofar := done.Add(1); sofar%showEvery == 0 || sofar == int64(count) {
				slog.Info(what, "done", sofar)
			}
			return nil
		})
	}
	return errors.Join(group.Wait(), ctx.Err())
}

// fill makes a group's nth collection, and returns once the query worker serves its rows.
func (c *collectionsRun) fill(ctx context.Context, name string, n int) (err error) {
	if err := c.createQuickly(ctx, name); err != nil {
		return err
	}
	query := c.query(n)
	if query.After, err = c.client.Put(ctx, name, c.rowsOf(n)); err != nil {
		return err
	}
	_, err = c.client.Search(ctx, name, query)
	return err
}

// buildAndServe builds in this process, and returns once the query worker has the snapshot in its cache.
func (c *collectionsRun) buildAndServe(ctx context.Context, name string) error {
	opened, err := collection.Open(ctx, c.store, name)
	if err != nil {
		return err
	}
	built, err := builder.Build(ctx, opened, builder.Options{Threads: 1, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	protocol.AnnounceCatalog(c.nats, name)
	return teststack.Eventually(func() error {
		reply, err := c.client.Search(ctx, name, c.query(0))
		if ctx.Err() == nil && (err != nil || reply.Snapshot < built.Version) {
			return fmt.Errorf("snapshot %d is not served (%v)", built.Version, err)
		}
		return nil
	})
}

// createQuickly leaves what 'cairn create' does. That command also checks the store and the other collections,
// and waits out a roll call, which for thousands would take most of the run.
func (r *rig) createQuickly(ctx context.Context, name string) error {
	s := collection.Settings{Name: name, Schema: r.data.Schema, Topic: collection.DefaultTopic(name), Partitions: r.partitions, Shards: 1}
	for topic, partitions := range map[string]int{s.Topic: s.Partitions, s.RejectsTopic(): 1} {
		if err := r.createTopic(ctx, topic, partitions); err != nil {
			return err
		}
	}
	_, err := collection.Create(ctx, r.store, s, make([]collection.Span, s.Partitions))
	if err == nil {
		protocol.AnnounceCatalog(r.nats, name)
	}
	return err
}

// createTopic outwaits a broker that is busy making many, and may finish one after the client has given up.
func (r *rig) createTopic(ctx context.Context, topic string, partitions int) error {
	for deadline := time.Now().Add(teststack.Patience); ; {
		err := r.kafka.CreateTopic(ctx, topic, stream.TopicOptions{Partitions: partitions})
		if err == nil || errors.Is(err, stream.ErrTopicExists) {
			return nil
		}
		if !pause.For(ctx, time.Second) || time.Now().After(deadline) {
			return err
		}
	}
}
