package main

import (
	"context"
	"errors"
	"math"
	"os"
	"slices"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

// comparison sets an updated snapshot beside a fresh build of the same rows.
type comparison struct {
	generation, files int
	freshCPUSeconds   float64
	updated, fresh    contestant
}

// setting is one of the ways in which a contestant is searched.
type setting int

const (
	byDefault  setting = iota // no beam, and the default target
	shortBeam                 // just too narrow for that target
	enoughBeam                // just wide enough
	settings
)

type point struct {
	beam            int
	recall, seconds float64 // the time is for one query
}

type contestant struct {
	index  *index.Index
	points [settings]point
}

// secondsAtTarget interpolates between the two beams. They are so near each other that a straight line will
// do: it is the time of the mix of the two that has exactly the target's recall.
func (c *contestant) secondsAtTarget() float64 {
	short, enough := c.points[shortBeam], c.points[enoughBeam]
	if short.beam == enough.beam {
		return enough.seconds
	}
	share := (index.DefaultRecall - short.recall) / (enough.recall - short.recall)
	return short.seconds + share*(enough.seconds-short.seconds)
}

func compareWithFresh(ctx context.Context, updated *index.Index, rows *population, queries [][]float32, scratch string) (c comparison, err error) {
	out, err := os.CreateTemp(scratch, "*.index")
	if err != nil {
		return c, err
	}
	defer func() { err = errors.Join(err, out.Close(), os.Remove(out.Name())) }()
	c.freshCPUSeconds, err = cpuSeconds(func() error { return build.Write(ctx, out, rows.schema, rows, build.Options{}) })
	if err != nil {
		return c, err
	}
	snapshot, err := index.Open(out.Name())
	if err != nil {
		return c, err
	}
	defer func() { err = errors.Join(err, snapshot.Close()) }()
	fresh, err := index.New(rows.schema, snapshot)
	if err != nil {
		return c, err
	}

	// The comparison outlives both indexes, and must not keep their memory.
	c.updated.index, c.fresh.index = updated, fresh
	defer func() { c.updated.index, c.fresh.index = nil, nil }()
	w := workload{rows, queries, benchset.Radii(rows.schema, rows, queries, index.DefaultK, nil)}
	if err := errors.Join(w.findPoints(ctx, &c.updated), w.findPoints(ctx, &c.fresh)); err != nil {
		return c, err
	}
	for s := range settings {
		if err := w.timeInTurns(ctx, s, [2]*contestant{&c.updated, &c.fresh}); err != nil {
			return c, err
		}
	}
	return c, nil
}

// workload is queries, with the distances of their true nearest rows.
type workload struct {
	rows    *population
	queries [][]float32
	radii   [][]float64
}

// recall judges a hit by the vector that its id should now have, so a stale row counts as a miss.
func (w workload) recall(ctx context.Context, x *index.Index, beam int) (float64, error) {
	p, err := search(ctx, x, w.queries, beam)
	if err != nil {
		return 0, err
	}
	right, wanted := 0, 0
	for i, ids := range p.Found {
		wanted += len(w.radii[i])
		for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
			if benchset.Within(w.rows.schema.Metric, w.queries[i], w.rows.Vector(id, nil), slices.Max(w.radii[i])) {
				right++
			}
		}
	}
	return float64(right) / float64(wanted), nil
}

// findPoints fills in a contestant's beams and recalls.
func (w workload) findPoints(ctx context.Context, c *contestant) error {
	short, enough, err := benchset.BracketBeam(func(beam int) (float64, error) { return w.recall(ctx, c.index, beam) })
	if err != nil {
		return err
	}
	c.points[shortBeam].beam, c.points[enoughBeam].beam = max(short, index.DefaultK), enough
	for s := range c.points {
		c.points[s].recall, err = w.recall(ctx, c.index, c.points[s].beam)
		if err != nil {
			return err
		}
	}
	return nil
}

const (
	queriesPerTurn = 100
	passes         = 10 // even, so that each contestant starts as many as the other
)

// timeInTurns fills in the times of one setting, from the best pass over each block of queries. The second
// contestant is half of the blocks ahead of the first, so neither gets queries that the other has just had.
func (w workload) timeInTurns(ctx context.Context, s setting, pair [2]*contestant) error {
	blocks := slices.Collect(slices.Chunk(w.queries, queriesPerTurn))
	var best [2][]float64
	for who := range best {
		best[who] = slices.Repeat([]float64{math.Inf(1)}, len(blocks))
	}
	for n := range passes {
		for turn := range 2 * len(blocks) {
			who := (n + turn) % 2
			block := (turn/2 + who*len(blocks)/2) % len(blocks)
			p, err := search(ctx, pair[who].index, blocks[block], pair[who].points[s].beam)
			if err != nil {
				return err
			}
			best[who][block] = min(best[who][block], p.Seconds)
		}
	}
	for who, c := range pair {
		for _, seconds := range best[who] {
			c.points[s].seconds += seconds / float64(len(w.queries))
		}
	}
	return nil
}
