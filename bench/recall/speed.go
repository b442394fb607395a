package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

var usual = client.Query{K: index.DefaultK}

// measureSpeed compares each kind of plain search, at the default k and target, with the beam that is best for it alone.
func measureSpeed(ctx context.Context, s *store, _ time.Duration) error {
	fmt.Printf("%-29s recall  narrowest beam  time over its\n", "Default")
	return withWorker(ctx, s, withoutAudits, func(w *worker) (err error) {
		for _, k := range s.kinds {
			if q := k.queries[0]; err == nil && !k.grouped && !k.paged && q.like == nil && q.passes == nil {
				err = w.reportSpeed(ctx, k)
			}
		}
		return err
	})
}

// turns is how often each of two things is timed, alternately.
const turns = 9

func (w *worker) reportSpeed(ctx context.Context, k *kind) error {
	recall, err := w.recall(ctx, k, k.queries, usual)
	if err != nil {
		return err
	}
	_, beam, err := benchset.BracketBeam(func(beam int) (float64, error) {
		return w.recall(ctx, k, k.queries, client.Query{K: index.DefaultK, Beam: beam})
	})
	if err != nil {
		return err
	}
	var ratios []float64
	for range turns {
		byTarget, targetErr := w.timeBatches(ctx, k.queries, usual)
		byBeam, beamErr := w.timeBatches(ctx, k.queries, client.Query{Beam: beam})
		if err := errors.Join(targetErr, beamErr); err != nil {
			return err
		}
		ratios = append(ratios, byTarget.Seconds()/byBeam.Seconds())
	}
	fmt.Printf("%-11s %-17s %.3f   %-15d %.2f\n", w.name, k.name, recall, beam, median(ratios))
	return nil
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// batchSize is large enough that a request's time is mostly its searches'.
const batchSize = 100

// timeBatches sends the queries in batches, one at a time.
func (w *worker) timeBatches(ctx context.Context, queries []query, settings client.Query) (time.Duration, error) {
	start := time.Now()
	for batch := range slices.Chunk(queries, batchSize) {
		if err := w.searchMany(ctx, batch, settings); err != nil {
			return 0, err
		}
	}
	return time.Since(start), nil
}
