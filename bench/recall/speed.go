package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

var usual = client.Query{K: index.DefaultK}

// measureSpeed settles a worker on each kind without a filter, at the default k and target.
func measureSpeed(ctx context.Context, stores []*store, settle time.Duration) error {
	var all []*trial
	for _, s := range stores {
		s.findAllRadii()
		for _, k := range s.kinds {
			if k.seen[0].passes == nil {
				all = append(all, &trial{store: s, phases: []phase{{kinds: []*kind{k}}}})
			}
		}
	}
	return withWorkers(ctx, all, func() error {
		err := together(ctx, all, func(ctx context.Context, t *trial) error {
			return t.worker.feed(ctx, t.phases[0].kinds, []client.Query{usual}, settle)
		})
		fmt.Printf("%-29s recall  live (audits)  cheapest beam  time over its\n", "Settled")
		for i := 0; err == nil && i < len(all); i++ {
			err = all[i].worker.reportSpeed(ctx, all[i].phases[0].kinds[0])
			all[i].worker.close()
		}
		return err
	})
}

// turns is how often each of two things is timed, alternately.
const turns = 9

func (w *worker) reportSpeed(ctx context.Context, k *kind) error {
	status, err := w.client.Status(ctx, collectionName, nil)
	if err != nil {
		return err
	}
	recall, err := w.recall(ctx, k.unseen, usual)
	if err != nil {
		return err
	}
	_, beam, err := benchset.BracketBeam(func(beam int) (float64, error) {
		return w.recall(ctx, k.unseen, client.Query{K: index.DefaultK, Beam: beam})
	})
	if err != nil {
		return err
	}
	var ratios []float64
	for range turns {
		settled, settledErr := w.timeBatches(ctx, k.unseen, usual)
		fixed, fixedErr := w.timeBatches(ctx, k.unseen, client.Query{Beam: beam})
		if err := errors.Join(settledErr, fixedErr); err != nil {
			return err
		}
		ratios = append(ratios, settled.Seconds()/fixed.Seconds())
	}
	live := status.LiveRecall
	fmt.Printf("%-11s %-17s %.3f   %.3f (%4d)   %-14d %.2f\n", w.name, k.name, recall, live.Recall, live.Queries, beam, median(ratios))
	return nil
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// batchSize is large enough that a request's time is mostly its searches'.
const batchSize = 100

// timeBatches sends the queries in batches, one at a time.
func (w *worker) timeBatches(ctx context.Context, queries []query, settings client.Query) (time.Duration, error) {
	start := time.Now()
	for batch := range slices.Chunk(queries, batchSize) {
		settings.Vectors = settings.Vectors[:0]
		for _, q := range batch {
			settings.Vectors = append(settings.Vectors, q.vector)
		}
		if _, err := w.client.Search(ctx, collectionName, settings); err != nil {
			return 0, err
		}
	}
	return time.Since(start), nil
}

// measureAudits compares the throughput of workers with and without audits, which are started in turn.
func measureAudits(ctx context.Context, stores []*store, _ time.Duration) error {
	for _, s := range stores {
		if err := reportAuditCost(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

func reportAuditCost(ctx context.Context, s *store) error {
	var ratios []float64
	for range auditTurns {
		with, withErr := throughput(ctx, s, nil)
		without, withoutErr := throughput(ctx, s, new(0.0))
		if err := errors.Join(withErr, withoutErr); err != nil {
			return err
		}
		ratios = append(ratios, with/without)
	}
	fmt.Printf("%-11s throughput with audits over without: %.3f (%.3f to %.3f)\n", s.name, median(ratios), slices.Min(ratios), slices.Max(ratios))
	return nil
}

const (
	// The difference is smaller than a machine's noise, so it takes many turns.
	auditTurns = 41
	loadTime   = time.Second // which holds a burst of audits and the rest after it
	loadBeam   = 32
)

// throughput keeps every core busy. The load has a fixed beam, or audits would change its cost; a batch
// at the default target goes first, and gives them more than enough to do.
func throughput(ctx context.Context, s *store, auditShare *float64) (float64, error) {
	w, err := startWorker(ctx, s, auditShare)
	if err != nil {
		return 0, err
	}
	defer w.close()
	queries := s.kinds[0].seen
	if _, err := w.timeBatches(ctx, queries, usual); err != nil {
		return 0, err
	}
	var batches atomic.Int64
	start := time.Now()
	err = together(ctx, make([]struct{}, 2*runtime.GOMAXPROCS(0)), func(ctx context.Context, _ struct{}) (err error) {
		for err == nil && time.Since(start) < loadTime {
			first := int(batches.Add(1)) * batchSize % (len(queries) - batchSize + 1)
			_, err = w.timeBatches(ctx, queries[first:][:batchSize], client.Query{Beam: loadBeam})
		}
		return err
	})
	return float64(batches.Load()) / time.Since(start).Seconds(), err
}
