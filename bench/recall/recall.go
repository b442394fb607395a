package main

import (
	"context"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	queryworker "github.com/cairn-search/cairn/internal/worker/query"
)

// settings is every k with every target.
var settings = func() (all []client.Query) {
	for _, k := range []int{1, 10, deepestK} {
		for _, target := range []float64{0.9, 0.95, 0.99} {
			all = append(all, client.Query{K: k, Recall: target})
		}
	}
	return all
}()

// A kind that is rare is one search in rareShare.
const rareShare = 50

func measureRecall(ctx context.Context, s *store, settle time.Duration) error {
	fmt.Printf("%-55s", "Recall")
	for _, q := range settings {
		fmt.Printf(" %-8s", fmt.Sprintf("%d/%g", q.K, q.Recall))
	}
	fmt.Println(" worst")
	err := withWorker(ctx, s, withoutAudits, func(w *worker) error { return w.report(ctx, "new", s.kinds, 0) })
	if err != nil || s.state != states[0] {
		return err
	}
	return withWorker(ctx, s, queryworker.Config{}, func(w *worker) error { return w.reportMixes(ctx, settle) })
}

// withWorker runs f with a worker, once the truth of its store's queries is known.
func withWorker(ctx context.Context, s *store, cfg queryworker.Config, f func(*worker) error) error {
	w, err := startWorker(ctx, s, cfg)
	if err != nil {
		return err
	}
	defer w.close()
	if err := w.findRadii(ctx); err != nil {
		return err
	}
	return f(w)
}

// reportMixes lets audits see nothing but easy queries for a time. It then measures one kind after another, and then
// all as a rare part of the load.
func (w *worker) reportMixes(ctx context.Context, settle time.Duration) error {
	const every = 20 * time.Millisecond
	for n, start := 0, time.Now(); time.Since(start) < settle; n++ {
		if err := w.searchEasy(ctx, 1, settings[n%len(settings)]); err != nil {
			return err
		}
		pause.For(ctx, every)
	}
	others := w.kinds[1:]
	for i := range others {
		if err := w.report(ctx, "after a change", others[i:i+1], 0); err != nil {
			return err
		}
	}
	return w.report(ctx, "2% of the load", others, rareShare-len(others))
}

// hitsToMeasure bounds the queries of a large k, whose mean recall varies far less.
const hitsToMeasure = 10000

// report prints a line for each kind, which ends with the least that recall was above its target. The kinds take turns
// query by query, with some easy queries after each round.
func (w *worker) report(ctx context.Context, line string, kinds []*kind, easy int) error {
	recalls := make([][]float64, len(settings))
	err := together(ctx, []int{0, 1}, func(ctx context.Context, half int) (err error) {
		for at := half; at < len(settings) && err == nil; at += 2 {
			recalls[at], err = w.recalls(ctx, kinds, easy, settings[at])
		}
		return err
	})
	for i := 0; i < len(kinds) && err == nil; i++ {
		text, worst := fmt.Sprintf("%-11s %-7s %-18s %-16s", w.name, w.state.name, kinds[i].name, line), 1.0
		for at, s := range settings {
			worst = min(worst, recalls[at][i]-s.Recall)
			text += fmt.Sprintf(" %-8.3f", recalls[at][i])
		}
		fmt.Printf("%s %+.3f\n", text, worst)
	}
	return err
}

func (w *worker) recalls(ctx context.Context, kinds []*kind, easy int, settings client.Query) ([]float64, error) {
	count, means := min(hitsToMeasure/settings.K, queriesOfEachKind), make([]float64, len(kinds))
	for n := range count {
		for i, k := range kinds {
			recall, err := w.recall(ctx, k, k.queries[n:n+1], settings)
			if err != nil {
				return nil, err
			}
			means[i] += recall / float64(count)
		}
		if easy > 0 {
			if err := w.searchEasy(ctx, easy, settings); err != nil {
				return nil, err
			}
		}
	}
	return means, nil
}
