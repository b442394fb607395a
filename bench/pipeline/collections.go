package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const (
	// Collections are named by their group and a number.
	activeGroup, idleGroup = "active", "idle"
	// What each active collection gets every second.
	activeWrites, activeSearches = 1, 5
	// kafkaRebalanceDelay is the default of Kafka's group.initial.rebalance.delay.ms.
	kafkaRebalanceDelay = 3 * time.Second
)

// collectionsReport is the JSON output of the collections benchmark.
type collectionsReport struct {
	Collections int `json:"collections"`
	Active      int `json:"active"`
	Partitions  int `json:"partitions"`
	RowsEach    int `json:"rows_each"`

	// Alone is before the idle collections exist. WithIdle is of the same processes once they have filled and
	// searched those, and Restarted of new ones.
	Alone     []footprint `json:"alone"`
	WithIdle  []footprint `json:"with_idle"`
	Restarted []footprint `json:"restarted"`
	// ReadySeconds is how long those took until all were ready.
	ReadySeconds float64 `json:"ready_seconds"`
	wakeResult
}

// collectionsRun is one run of the collections benchmark.
type collectionsRun struct {
	*rig
	collectionsReport
	sleepAfter, patience, window time.Duration
	samples                      int

	watched []*watched
}

func nameOf(group string, n int) string { return fmt.Sprintf("%s-%05d", group, n) }

func (c *collectionsRun) idle() int { return c.Collections - c.Active }

// collectionsBenchmark measures what idle collections cost, and how soon they wake.
func collectionsBenchmark(flags *flag.FlagSet) benchmark {
	c := new(collectionsRun)
	var o options
	flags.IntVar(&c.Collections, "collections", 2000, "collections in all")
	flags.IntVar(&c.Active, "active", 20, "how many of them are written and searched all the time")
	flags.IntVar(&c.Partitions, "partitions", 1, "partitions of each collection's topic")
	flags.IntVar(&c.RowsEach, "rows", 200, "rows in each collection")
	flags.IntVar(&c.samples, "samples", 50, "sleeping collections to wake in each way")
	flags.DurationVar(&c.window, "window", 40*time.Second, "how long to watch the workers for, each time")
	flags.DurationVar(&c.sleepAfter, "sleep-after", 5*time.Second, "the workers' --sleep-after; 0 means never")
	flags.DurationVar(&c.patience, "patience", 90*time.Second, "how long beyond -sleep-after to wait for the last idle collection to sleep")
	flags.DurationVar(&o.servers.RebalanceDelay, "rebalance-delay", kafkaRebalanceDelay, "Kafka's group.initial.rebalance.delay.ms")
	flags.BoolVar(&o.keep, "keep", false, "keep the logs and data")
	return func(ctx context.Context, dir string) (any, error) {
		switch {
		case min(c.Active, c.RowsEach, c.samples) < 1 || c.window <= 0 || min(c.sleepAfter, o.servers.RebalanceDelay) < 0:
			return nil, errors.New("counts and -window must be above zero, and no time can be negative")
		case c.idle() < waysToWake*c.samples:
			return nil, fmt.Errorf("-samples %d needs %d idle collections, and there are %d", c.samples, waysToWake*c.samples, c.idle())
		}
		o.partitions = c.Partitions
		o.servers.Partitions = c.Collections * (c.Partitions + 1) // each has a topic for rejects
		return &c.collectionsReport, withRig(ctx, dir, o, func(r *rig) error {
			c.rig = r
			defer c.stopWatched()
			return c.measure(ctx)
		})
	}
}

func (c *collectionsRun) measure(ctx context.Context) (err error) {
	fmt.Printf("%d collections of %d rows and %d partitions; %d are active, each with %d write and %d searches a second; Kafka's rebalance delay is %v\n",
		c.Collections, c.RowsEach, c.Partitions, c.Active, activeWrites, activeSearches, c.servers.RebalanceDelay)
	if err := c.startWatched(); err != nil {
		return err
	}
	if err := c.populate(ctx, activeGroup, c.Active); err != nil {
		return err
	}
	err = c.withTraffic(ctx, func(ctx context.Context) (err error) {
		c.Alone, err = c.watch(ctx, "The active collections alone", 0)
		return err
	})
	if err != nil {
		return err
	}

	if err := c.populate(ctx, idleGroup, c.idle()); err != nil {
		return err
	}
	err = c.withTraffic(ctx, func(ctx context.Context) (err error) {
		if c.WithIdle, err = c.watch(ctx, "With the idle ones, which these workers have filled and searched", c.idle()); err != nil {
			return err
		}
		return c.measureWaking(ctx)
	})
	if err != nil {
		return err
	}

	if err := c.restartWatched(); err != nil {
		return err
	}
	return c.withTraffic(ctx, func(ctx context.Context) (err error) {
		c.Restarted, err = c.watch(ctx, fmt.Sprintf("With the idle ones, after a restart that took %.1f s", c.ReadySeconds), c.idle())
		return err
	})
}

// startWatched starts one worker of each kind, for all collections.
func (c *collectionsRun) startWatched() (err error) {
	for _, name := range []string{"ingest", "query", "builder"} {
		w := &watched{name: name, http: teststack.FreeAddr(), proxy: newCountingProxy(c.stack.S3.Addr)}
		args := []string{"--http", w.http, "--s3-endpoint", w.proxy.URL, "--sleep-after", c.sleepAfter.String()}
		if w.Process, err = c.spawn(filepath.Join(c.bin, name), args...); err != nil {
			w.proxy.Close()
			return err
		}
		c.watched = append(c.watched, w)
	}
	return c.awaitReady()
}

func (c *collectionsRun) awaitReady() error {
	for _, w := range c.watched {
		err := w.Await(func() error {
			_, err := teststack.Fetch(w.http, "/readyz")
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *collectionsRun) restartWatched() error {
	slog.Info("restarting the workers")
	for _, w := range c.watched {
		if err := w.Stop(); err != nil {
			return fmt.Errorf("stopping %s: %w\n%s", w.name, err, w.Tail())
		}
	}
	start := time.Now()
	for _, w := range c.watched {
		if err := w.Start(); err != nil {
			return err
		}
	}
	err := c.awaitReady()
	c.ReadySeconds = time.Since(start).Seconds()
	return err
}

func (c *collectionsRun) stopWatched() {
	for _, w := range c.watched {
		w.Kill() // first, since a proxy waits for its requests to end
		w.proxy.Close()
	}
}

// withTraffic runs do while the active collections are written and searched at a steady rate.
func (c *collectionsRun) withTraffic(ctx context.Context, do func(context.Context) error) error {
	group, ctx := errgroup.WithContext(ctx)
	done := make(chan struct{})
	steadily(ctx, group, done, activeWrites*c.Active, func(n int, _ time.Time) error {
		// Each write replaces a row, so that the collections keep their size.
		row := c.rowsOf(n % c.Active)[n/c.Active%c.RowsEach]
		_, err := c.client.Put(ctx, nameOf(activeGroup, n%c.Active), []client.Row{row})
		return err
	})
	steadily(ctx, group, done, activeSearches*c.Active, func(n int, _ time.Time) error {
		_, err := c.client.Search(ctx, nameOf(activeGroup, n%c.Active), c.query(n))
		return err
	})
	group.Go(func() error {
		defer close(done)
		return do(ctx)
	})
	return group.Wait()
}

func (c *collectionsRun) query(n int) client.Query {
	return client.Query{Vector: c.data.queries[n%len(c.data.queries)], K: k}
}

// watch lets the workers settle, and then measures and prints their footprints.
func (c *collectionsRun) watch(ctx context.Context, title string, idle int) ([]footprint, error) {
	if err := c.awaitSleep(ctx, idle); err != nil {
		return nil, err
	}
	// The active collections may have to wake and join their groups, and the others to finish closing.
	pause.For(ctx, c.servers.RebalanceDelay+c.window/4)
	slog.Info("watching the workers", "for", c.window)
	all, err := footprints(ctx, c.watched, c.window)
	if err != nil {
		return nil, err
	}
	fmt.Printf("\n%s\n", title)
	for _, f := range all {
		fmt.Printf("  %v\n", f)
	}
	if idle > 0 {
		printAdded(c.Alone, all, idle)
	}
	return all, nil
}

// awaitSleep waits until every worker has some collections asleep. One that never gets there is measured as it
// is, since its figures then show the cost.
func (c *collectionsRun) awaitSleep(ctx context.Context, want int) error {
	slog.Info("waiting for collections to sleep", "count", want)
	deadline := time.Now().Add(c.sleepAfter + c.patience)
	for _, w := range c.watched {
		for {
			metrics, err := w.metrics()
			if err != nil {
				return fmt.Errorf("%s: %w\n%s", w.name, err, w.Tail())
			}
			asleep := metrics[w.sleepingGauge()]
			if int(asleep) >= want {
				break
			}
			if c.sleepAfter == 0 || time.Now().After(deadline) {
				slog.Warn("not every idle collection is asleep", "worker", w.name, "asleep", asleep, "idle", want)
				break
			}
			if !pause.For(ctx, time.Second) {
				return ctx.Err()
			}
		}
	}
	return nil
}
