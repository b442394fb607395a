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
	"github.com/cairn-search/cairn/internal/pause"
	queryworker "github.com/cairn-search/cairn/internal/worker/query"
)

// measureAudits compares the throughput of workers with and without audits, which are started in turn.
func measureAudits(ctx context.Context, s *store, _ time.Duration) error {
	var ratios []float64
	for range auditTurns {
		with, withErr := throughput(ctx, s, queryworker.Config{})
		without, withoutErr := throughput(ctx, s, withoutAudits)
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
	loadTime   = time.Second // which holds many audits, and the rests after them
)

// throughput keeps every core busy with easy queries, to which sampling adds most.
func throughput(ctx context.Context, s *store, cfg queryworker.Config) (float64, error) {
	w, err := startWorker(ctx, s, cfg)
	if err != nil {
		return 0, err
	}
	defer w.close()
	if _, err := w.timeBatches(ctx, s.kinds[0].queries, usual); err != nil {
		return 0, err
	}
	var batches atomic.Int64
	start := time.Now()
	err = together(ctx, make([]struct{}, 2*runtime.GOMAXPROCS(0)), func(ctx context.Context, _ struct{}) (err error) {
		for ; err == nil && time.Since(start) < loadTime; batches.Add(1) {
			err = w.searchEasy(ctx, batchSize, usual)
		}
		return err
	})
	return float64(batches.Load()) / time.Since(start).Seconds(), err
}

// missetEffort leaves a search an eighth of its reach.
const missetEffort = -3

// measureMisset gives too little effort to searches by like, which are a rare part of the load, and shows what audits do.
func measureMisset(ctx context.Context, s *store, length time.Duration) error {
	cfg := queryworker.Config{Misset: func(q *index.Query) float64 {
		if q.Exclude != nil {
			return missetEffort
		}
		return 0
	}}
	at := slices.IndexFunc(s.kinds, func(k *kind) bool { return k.queries[0].like != nil })
	if at < 0 {
		return errors.New("it has no searches by like")
	}
	return withWorker(ctx, s, cfg, func(w *worker) error { return w.reportMisset(ctx, s.kinds[at], length) })
}

func (w *worker) reportMisset(ctx context.Context, rare *kind, length time.Duration) error {
	const every, perLine = 100 * time.Millisecond, 100
	for n, start, sum := 0, time.Now(), 0.0; time.Since(start) < length; {
		recall, err := w.recall(ctx, rare, rare.queries[n%len(rare.queries):][:1], usual)
		if err := errors.Join(err, w.searchEasy(ctx, rareShare-1, usual)); err != nil {
			return err
		}
		if sum, n = sum+recall, n+1; n%perLine == 0 {
			status, err := w.client.Status(ctx, collectionName, client.Receipt{})
			if err != nil {
				return err
			}
			fmt.Printf("%-11s %3.0f s  like gets %.3f  %s\n", w.name, time.Since(start).Seconds(), sum/perLine, describe(status))
			sum = 0
		}
		pause.For(ctx, time.Until(start.Add(time.Duration(n)*every)))
	}
	return nil
}

func describe(s *client.Status) string {
	text := fmt.Sprintf("mean %.3f", s.LiveRecall.Recall)
	if s.WorstRecall != nil {
		text += fmt.Sprintf("  worst %.3f (%s)", s.WorstRecall.Recall, s.WorstRecall.Kind)
	}
	return text + fmt.Sprintf("  raised %v", s.Raised)
}
