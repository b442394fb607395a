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

// populate makes a group of collections, and fills them through the running workers.
func (c *collectionsRun) populate(ctx context.Context, group string, count int) error {
	slog.Info("making collections", "group", group, "count", count)
	var made atomic.Int64
	makers, makersCtx := errgroup.WithContext(ctx)
	makers.SetLimit(createdAtOnce)
	for n := 0; n < count && makersCtx.Err() == nil; n++ {
		makers.Go(func() error {
			if err := c.makeCollection(makersCtx, nameOf(group, n), n); err != nil {
				return fmt.Errorf("making %s: %w", nameOf(group, n), err)
			}
			if sofar := made.Add(1); sofar%showEvery == 0 {
				slog.Info("making collections", "done", sofar)
			}
			return nil
		})
	}
	return errors.Join(makers.Wait(), ctx.Err())
}

// makeCollection returns once the query worker serves the collection's rows, and has its snapshot if it gets one.
func (c *collectionsRun) makeCollection(ctx context.Context, name string, n int) error {
	made, err := c.createQuickly(ctx, name)
	if err != nil {
		return err
	}
	receipt, err := c.client.Put(ctx, name, c.rowsOf(n))
	if err != nil {
		return err
	}
	query := c.query(n)
	query.After = receipt
	if _, err := c.client.Search(ctx, name, query); err != nil || n%builtOneIn != 0 {
		return err
	}
	built, err := builder.Build(ctx, made, builder.Options{Threads: 1, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	protocol.AnnounceCatalog(c.nats, name)
	return teststack.Eventually(func() error {
		reply, err := c.client.Search(ctx, name, query)
		if ctx.Err() == nil && (err != nil || reply.Snapshot < built.Version) {
			return fmt.Errorf("snapshot %d is not served (%v)", built.Version, err)
		}
		return nil
	})
}

// createQuickly leaves what 'cairn create' does. That command also checks the store and the other collections,
// and waits out a roll call, which for thousands would take most of the run.
func (r *rig) createQuickly(ctx context.Context, name string) (*collection.Collection, error) {
	s := collection.Settings{Name: name, Schema: r.data.Schema, Topic: collection.DefaultTopic(name), Partitions: r.partitions, Shards: 1}
	for topic, partitions := range map[string]int{s.Topic: s.Partitions, s.RejectsTopic(): 1} {
		if err := r.createTopic(ctx, topic, partitions); err != nil {
			return nil, err
		}
	}
	made, err := collection.Create(ctx, r.store, s, make([]collection.Span, s.Partitions))
	if err == nil {
		protocol.AnnounceCatalog(r.nats, name)
	}
	return made, err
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
