package main

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/client"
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

// trial is one worker's life: it gets each phase's kinds for a time, and is then measured on each of them.
type trial struct {
	store  *store
	phases []phase
	worker *worker
}

type phase struct {
	name  string
	kinds []*kind
}

// trials gives each kind a worker. Among the kinds without a filter, which share an effort, each worker
// then changes to the next kind, and one more gets the first and the last mixed.
func trials(s *store) (all []*trial) {
	plain := slices.DeleteFunc(slices.Clone(s.kinds), func(k *kind) bool { return k.seen[0].passes != nil })
	for _, k := range s.kinds {
		t := &trial{store: s, phases: []phase{{"settled", []*kind{k}}}}
		if i := slices.Index(plain, k); i >= 0 && len(plain) > 1 {
			t.phases = append(t.phases, phase{"after " + k.name, []*kind{plain[(i+1)%len(plain)]}})
		}
		all = append(all, t)
	}
	if len(plain) > 1 {
		all = append(all, &trial{store: s, phases: []phase{{"mixed", []*kind{plain[0], plain[len(plain)-1]}}}})
	}
	return all
}

func measureRecall(ctx context.Context, stores []*store, settle time.Duration) error {
	fmt.Printf("%-58s", "Recall on unseen queries")
	for _, s := range settings {
		fmt.Printf(" %-8s", fmt.Sprintf("%d/%g", s.K, s.Recall))
	}
	fmt.Println(" worst")
	var all []*trial
	for _, s := range stores {
		s.findAllRadii()
		all = append(all, trials(s)...)
	}
	if err := together(ctx, stores, measureNew); err != nil {
		return err
	}
	return withWorkers(ctx, all, func() error {
		for len(all) > 0 {
			// No worker is measured while another settles, which would take the processor from its audits.
			err := together(ctx, all, func(ctx context.Context, t *trial) error {
				return t.worker.feed(ctx, t.phases[0].kinds, settings, settle)
			})
			if err != nil {
				return err
			}
			err = together(ctx, all, func(ctx context.Context, t *trial) error { return t.worker.report(ctx, t.phases[0]) })
			if err != nil {
				return err
			}
			all = slices.DeleteFunc(slices.Clone(all), func(t *trial) bool {
				t.phases = t.phases[1:]
				return len(t.phases) == 0
			})
		}
		return nil
	})
}

// findAllRadii finds the truth of every kind, unless another of the case's stores has.
func (c *testCase) findAllRadii() {
	for _, k := range c.kinds {
		if k.unseen[0].radii == nil {
			inHalves(k.unseen, c.findRadii)
		}
	}
}

func inHalves(queries []query, f func([]query)) {
	var other sync.WaitGroup
	other.Go(func() { f(queries[:len(queries)/2]) })
	f(queries[len(queries)/2:])
	other.Wait()
}

// withWorkers runs f while each trial has a worker with default settings.
func withWorkers(ctx context.Context, all []*trial, f func() error) (err error) {
	for _, t := range all {
		if t.worker, err = startWorker(ctx, t.store, nil); err != nil {
			return err
		}
		defer t.worker.close()
	}
	return f()
}

// measureNew uses a worker without audits, to which every query is the first.
func measureNew(ctx context.Context, s *store) error {
	w, err := startWorker(ctx, s, new(0.0))
	if err != nil {
		return err
	}
	defer w.close()
	return w.report(ctx, phase{"new", s.kinds})
}

// hitsToMeasure bounds the queries of a large k, whose mean recall varies far less.
const hitsToMeasure = 20000

// report prints a line for each kind, which ends with the least that recall was above its target. Audits go
// on meanwhile, so the kinds take turns query by query, or a mix would become one kind after another.
func (w *worker) report(ctx context.Context, p phase) error {
	recalls := make([][]float64, len(p.kinds))
	for _, s := range settings {
		count := hitsToMeasure / s.K
		for _, k := range p.kinds {
			count = min(count, len(k.unseen))
		}
		sums := make([]float64, len(p.kinds))
		for n := range count {
			for i, k := range p.kinds {
				recall, err := w.recall(ctx, k.unseen[n:n+1], s)
				if err != nil {
					return fmt.Errorf("%s, %s: %w", w.name, k.name, err)
				}
				sums[i] += recall
			}
		}
		for i, sum := range sums {
			recalls[i] = append(recalls[i], sum/float64(count))
		}
	}
	for i, k := range p.kinds {
		line, worst := fmt.Sprintf("%-11s %-7s %-17s %-20s", w.name, w.state.name, k.name, p.name), 1.0
		for at, recall := range recalls[i] {
			worst = min(worst, recall-settings[at].Recall)
			line += fmt.Sprintf(" %-8.3f", recall)
		}
		fmt.Printf("%s %+.3f\n", line, worst)
	}
	return nil
}
