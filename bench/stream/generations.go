package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"

	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

const queryCount = 1000

// runGenerations loads a set, and then changes and builds it again and again.
func runGenerations(ctx context.Context, o options, scratch string, out io.Writer) (err error) {
	rows, err := readPopulation(o.dir, o.rows)
	if err != nil {
		return err
	}
	changed := int(math.Round(o.change * float64(rows.Len())))
	if changed < 1 || changed > len(rows.pool) {
		return fmt.Errorf("-change comes to %d rows: the limit is 1 to %d, the size of the pool", changed, len(rows.pool))
	}
	queries, err := benchset.Vectors(o.dir, "query.fvecs", queryCount)
	if err != nil {
		return err
	}
	d, err := deploy(ctx, scratch, rows.schema)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.close()) }()

	r := report{rows: rows.Len(), changed: changed}
	r.first, err = d.advance(ctx, rows.all())
	if err != nil {
		return err
	}
	for generation := 1; generation <= o.generations; generation++ {
		c, err := d.advance(ctx, rows.replace(changed))
		if err != nil {
			return fmt.Errorf("generation %d: %w", generation, err)
		}
		slog.Info("built", "generation", generation, "file", c.file, "cpu_seconds", c.cpuSeconds)
		r.costs = append(r.costs, c)
		if o.every == 0 || generation%o.every != 0 {
			continue
		}
		compared, err := compareWithFresh(ctx, d.shard.Index, rows, queries, scratch)
		if err != nil {
			return fmt.Errorf("generation %d: %w", generation, err)
		}
		compared.generation, compared.files = generation, len(d.shard.Part.Files())
		r.comparisons = append(r.comparisons, compared)
	}
	_, err = io.WriteString(out, r.markdown())
	return err
}
