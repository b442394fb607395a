package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const (
	// waysToWake counts the latencies in a wakeResult.
	waysToWake = 3
	// Wakings start this far apart. It is no divisor of a second, so they fall at every phase of a worker's polls.
	wakeEvery = 170 * time.Millisecond
)

// wakeResult has the times of first requests to sleeping collections.
type wakeResult struct {
	Search latency `json:"first_search"`
	// Searchable runs from the start of a write until a search with its receipt returns the row.
	Searchable latency `json:"first_write_searchable"`
	// Stored runs until ingest announces the write's segment, with no search that might hurry it.
	Stored latency `json:"first_write_stored"`
}

// measureWaking wakes each collection only once. They are neighbours, so the usual share of them has a snapshot.
func (c *collectionsRun) measureWaking(ctx context.Context) error {
	fmt.Println("\nWaking a sleeping collection, while the active ones are in use")
	for i, way := range [waysToWake]struct {
		name   string
		result *latency
		wake   func(ctx context.Context, name string, n int) error
	}{
		{"first search", &c.Search, c.firstSearch},
		{"first write, until searchable", &c.Searchable, c.writeAndSearch},
		{"first write, until stored", &c.Stored, c.writeAndWait},
	} {
		times := make([]time.Duration, c.samples)
		group, groupCtx := errgroup.WithContext(ctx)
		for sample := 0; sample < c.samples && pause.For(groupCtx, wakeEvery); sample++ {
			group.Go(func() error {
				n, start := i*c.samples+sample, time.Now()
				if err := way.wake(groupCtx, nameOf(idleGroup, n), n); err != nil {
					return fmt.Errorf("%s, %s: %w", nameOf(idleGroup, n), way.name, err)
				}
				times[sample] = time.Since(start)
				return nil
			})
		}
		if err := errors.Join(group.Wait(), ctx.Err()); err != nil {
			return err
		}
		*way.result = summarise(times)
		fmt.Printf("  %-30s %v\n", way.name, *way.result)
	}
	return nil
}

func (c *collectionsRun) firstSearch(ctx context.Context, name string, n int) error {
	reply, err := c.client.Search(ctx, name, c.query(n))
	if want := min(k, c.RowsEach); err == nil && len(reply.Results[0].Hits) != want {
		err = fmt.Errorf("%d hits, want %d", len(reply.Results[0].Hits), want)
	}
	return err
}

// newRow returns a row that no collection has yet, and that the nth query finds.
func (c *collectionsRun) newRow(n int) client.Row {
	return client.Row{ID: "new", Vector: c.query(n).Vector}
}

func (c *collectionsRun) writeAndSearch(ctx context.Context, name string, n int) (err error) {
	row, query := c.newRow(n), c.query(n)
	if query.After, err = c.client.Put(ctx, name, []client.Row{row}); err != nil {
		return err
	}
	reply, err := c.client.Search(ctx, name, query)
	if err == nil && !slices.ContainsFunc(reply.Results[0].Hits, func(h client.Hit) bool { return h.ID == row.ID }) {
		err = errors.New("the row is not among the hits")
	}
	return err
}

func (c *collectionsRun) writeAndWait(ctx context.Context, name string, n int) error {
	ctx, cancel := context.WithTimeout(ctx, teststack.Patience)
	defer cancel()
	sub, err := c.watchSegments(name)
	if err != nil {
		return err
	}
	defer func() { _ = sub.Unsubscribe() }()
	receipt, err := c.client.Put(ctx, name, []client.Row{c.newRow(n)})
	if err != nil {
		return err
	}
	_, err = awaitSegments(ctx, sub, receipt.Offsets)
	return err
}
