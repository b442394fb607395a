package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/protocol"
)

const (
	writesPerSecond   = 50
	searchesPerSecond = 200
	// A swap's window runs from this long before the publication to this long after the first reply from it.
	swapMargin = time.Second
)

type freshnessResult struct {
	// Rate is the vectors a second that Kafka acknowledged.
	Rate float64 `json:"vectors_per_second"`
	// Freshness runs from when a write was due to when a search that waited for it came back.
	Freshness          latency `json:"freshness"`
	FreshnessWithBuild latency `json:"freshness_with_builds"`
	// Found is the share of those searches that had the new row among their hits.
	Found float64 `json:"found"`

	Idle      latency `json:"search_idle"`
	Ingest    latency `json:"search_during_ingest"`
	WithBuild latency `json:"search_during_ingest_and_builds"`
	Swap      latency `json:"search_across_swap"`
	Swaps     int     `json:"swaps"`
}

// event is one request. Its time runs from when it was due, so a stall counts against every
// request that it held up.
type event struct {
	due      time.Time
	took     time.Duration
	snapshot int64
	found    bool
}

// timeline gathers what happens while freshness is measured.
type timeline struct {
	mu               sync.Mutex
	searches, writes []event
	announcements    []time.Time
	lastAck          time.Time
}

func (t *timeline) record(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
}

func (r *rig) measureFreshness(ctx context.Context) error {
	if _, err := r.serveMain(ctx); err != nil {
		return err
	}
	if _, err := r.startIngest(mainCollection); err != nil {
		return err
	}
	// One write shows that the ingest worker is up, before any is timed.
	receipt, err := r.client.Put(ctx, mainCollection, r.data.rows[:k])
	if err == nil {
		_, err = r.awaitRows(ctx, mainCollection, receipt.Offsets)
	}
	if err != nil {
		return err
	}
	var t timeline
	sub, err := r.nats.Subscribe(protocol.Subject(mainCollection, protocol.OpCatalog), func(*nats.Msg) {
		t.record(func() { t.announcements = append(t.announcements, time.Now()) })
	})
	if err != nil {
		return err
	}
	defer func() { _ = sub.Unsubscribe() }()

	var writing, building time.Time
	group, groupCtx := errgroup.WithContext(ctx)
	done := make(chan struct{})
	steadily(groupCtx, group, done, searchesPerSecond, func(n int, due time.Time) error { return r.timedSearch(groupCtx, &t, n, due) })
	group.Go(func() error {
		defer close(done)
		pause.For(groupCtx, r.phase)
		writing = time.Now()
		steadily(groupCtx, group, done, writesPerSecond, func(n int, due time.Time) error { return r.timedWrite(groupCtx, &t, n, due) })
		pause.For(groupCtx, r.phase)
		building = time.Now()
		return r.buildAndSwap(groupCtx)
	})
	if err := group.Wait(); err != nil {
		return err
	}
	t.record(func() { r.report.Freshness = t.result(writing, building, r.rate/writesPerSecond) })
	r.report.Freshness.print()
	return r.stopWorkers()
}

// buildAndSwap builds back to back for at least one phase, and waits out the last swap.
func (r *rig) buildAndSwap(ctx context.Context) error {
	for start := time.Now(); time.Since(start) < r.phase; {
		if err := r.build(ctx, mainCollection); err != nil {
			return err
		}
	}
	_, err := protocol.AwaitWorkers(ctx, r.nats, mainCollection, func(w protocol.Worker) (bool, error) {
		if w.Refused != "" {
			return false, errors.New(w.Refused)
		}
		return w.Snapshot == w.Wanted, nil
	})
	pause.For(ctx, swapMargin)
	return err
}

// steadily starts calls at a fixed rate until done closes, however long the earlier ones take.
func steadily(ctx context.Context, group *errgroup.Group, done <-chan struct{}, perSecond int, call func(n int, due time.Time) error) {
	group.Go(func() error {
		start := time.Now()
		for n := 0; ; n++ {
			due := start.Add(time.Duration(n) * time.Second / time.Duration(perSecond))
			select {
			case <-done:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			case <-time.After(time.Until(due)):
				group.Go(func() error { return call(n, due) })
			}
		}
	})
}

func (r *rig) timedSearch(ctx context.Context, t *timeline, n int, due time.Time) error {
	reply, err := r.client.Search(ctx, mainCollection, client.Query{Vector: r.data.queries[n%len(r.data.queries)], K: k})
	if err != nil {
		return fmt.Errorf("a search: %w", err)
	}
	e := event{due: due, took: time.Since(due), snapshot: reply.Snapshot}
	t.record(func() { t.searches = append(t.searches, e) })
	return nil
}

// timedWrite replaces the next rows of the data set, so the collection keeps its size, and searches
// for the first of them. A field tells the new row from the one that it replaced.
func (r *rig) timedWrite(ctx context.Context, t *timeline, n int, due time.Time) error {
	rows := make([]client.Row, r.rate/writesPerSecond)
	for i := range rows {
		rows[i] = r.data.rows[(n*len(rows)+i)%len(r.data.rows)]
	}
	mark := fmt.Sprint(n)
	rows[0].Fields = map[string]any{"write": mark}
	receipt, err := r.client.Put(ctx, mainCollection, rows)
	if err != nil {
		return fmt.Errorf("a write: %w", err)
	}
	t.record(func() { t.lastAck = time.Now() })
	reply, err := r.client.Search(ctx, mainCollection, client.Query{Vector: rows[0].Vector, K: k, Fields: []string{"write"}, After: receipt})
	if err != nil {
		return fmt.Errorf("a search after a write: %w", err)
	}
	e := event{due: due, took: time.Since(due)}
	e.found = slices.ContainsFunc(reply.Results[0].Hits, func(h client.Hit) bool { return h.Fields["write"] == mark })
	t.record(func() { t.writes = append(t.writes, e) })
	return nil
}

func (t *timeline) result(writing, building time.Time, rowsPerWrite int) *freshnessResult {
	var first time.Time
	last := building.Add(math.MaxInt64)
	swaps := t.swaps()
	result := &freshnessResult{
		Rate:               float64(len(t.writes)*rowsPerWrite) / t.lastAck.Sub(writing).Seconds(),
		Freshness:          within(t.writes, window{first, building}),
		FreshnessWithBuild: within(t.writes, window{building, last}),
		Idle:               within(t.searches, window{first, writing}),
		Ingest:             within(t.searches, window{writing, building}),
		WithBuild:          within(t.searches, window{building, last}),
		Swap:               within(t.searches, swaps...),
		Swaps:              len(swaps),
	}
	for _, e := range t.writes {
		if e.found {
			result.Found++
		}
	}
	result.Found /= float64(max(1, len(t.writes)))
	return result
}

type window struct{ from, to time.Time }

// swaps returns a window around each change of the snapshot that replies name.
func (t *timeline) swaps() (windows []window) {
	slices.SortFunc(t.searches, func(a, b event) int { return a.due.Compare(b.due) })
	var serving int64
	for _, e := range t.searches {
		if serving > 0 && e.snapshot > serving {
			served := e.due.Add(e.took)
			published := served
			for _, at := range t.announcements {
				if at.Before(served) {
					published = at
				}
			}
			windows = append(windows, window{published.Add(-swapMargin), served.Add(swapMargin)})
		}
		serving = max(serving, e.snapshot)
	}
	return windows
}

// within summarises the events that were due in any of the windows.
func within(events []event, windows ...window) latency {
	var samples []time.Duration
	for _, e := range events {
		if slices.ContainsFunc(windows, func(w window) bool { return !e.due.Before(w.from) && e.due.Before(w.to) }) {
			samples = append(samples, e.took)
		}
	}
	return summarise(samples)
}

func (f *freshnessResult) print() {
	fmt.Printf("\nFrom write to search reply at %.0f vectors/s; %.4f of the new rows were among the hits\n", f.Rate, f.Found)
	fmt.Printf("  no build              %v\n", f.Freshness)
	fmt.Printf("  builds running        %v\n", f.FreshnessWithBuild)
	fmt.Printf("Search at %d queries/s\n", searchesPerSecond)
	fmt.Printf("  idle                  %v\n", f.Idle)
	fmt.Printf("  during ingest         %v\n", f.Ingest)
	fmt.Printf("  with builds too       %v\n", f.WithBuild)
	fmt.Printf("  across %2d swaps       %v\n", f.Swaps, f.Swap)
}
