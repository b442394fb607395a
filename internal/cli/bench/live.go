package bench

import (
	"io"
	"math/rand/v2"
	"strconv"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
)

type liveReport struct {
	States []state `json:"states"`
}

type state struct {
	Name string `json:"name"`
	point
}

// live measures the default recall target on a clean snapshot, with a tail, and with deleted rows.
func (s *session) live() (report, error) {
	clean, w, err := s.openDefault()
	if err != nil {
		return nil, err
	}
	n := s.base.len()
	withTail, err := s.open("-older", table{vecs: s.base.first(n - n/10)}, build.Options{})
	if err != nil {
		return nil, err
	}
	var newer, deletes []index.Row
	for i := n - n/10; i < n; i++ {
		newer = append(newer, index.Row{ID: strconv.Itoa(i), Vector: s.base.row(i)})
	}
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(n)[:n*3/10] {
		deletes = append(deletes, index.Row{ID: strconv.Itoa(i), Kind: index.Delete})
	}
	thinned, err := index.New(s.schema, clean.snapshot)
	if err != nil {
		return nil, err
	}
	if err := withTail.Apply(newer); err != nil {
		return nil, err
	}
	if err := thinned.Apply(deletes); err != nil {
		return nil, err
	}
	remaining, err := s.without(thinned, w)
	if err != nil {
		return nil, err
	}
	r := liveReport{States: []state{{Name: "clean"}, {Name: "10% in the tail"}, {Name: "30% deleted"}}}
	var runs []run
	for i, c := range []run{{x: clean.Index, w: w}, {x: withTail.Index, w: w}, {x: thinned, w: remaining}} {
		c.q = index.Query{K: index.DefaultK}
		c.result = &r.States[i].point
		runs = append(runs, c)
	}
	return r, s.measureInTurns(runs)
}

// run is searches whose speed is to be compared with others'.
type run struct {
	x      *index.Index
	w      workload
	q      index.Query
	result *point
}

// measureInTurns gives each run its best of several passes. They take turns, so that a slow spell of the machine
// falls on all alike.
func (s *session) measureInTurns(runs []run) error {
	const turns = 7
	for range turns {
		for _, r := range runs {
			results := make([][]index.Hit, len(r.w.queries))
			took, err := s.pass(r.x, r.w, r.q, results)
			if err != nil {
				return err
			}
			r.result.QPS = max(r.result.QPS, float64(len(results))/took.Seconds())
			r.result.Recall, _ = r.w.score(results, r.q.K)
		}
	}
	return nil
}

// without strikes from a workload's answers the rows that x no longer has.
func (s *session) without(x *index.Index, w workload) (workload, error) {
	out := workload{queries: w.queries}
	for i, truth := range w.truth {
		var left []int32
		for _, n := range truth {
			if _, ok, _ := x.Lookup(strconv.Itoa(int(n))); ok && len(left) < index.DefaultK {
				left = append(left, n)
			}
		}
		if len(left) < index.DefaultK {
			exact, err := s.scanned(x, w.queries[i:i+1], index.Query{})
			if err != nil {
				return out, err
			}
			left = exact.truth[0]
		}
		out.truth = append(out.truth, left)
	}
	return out, nil
}

func (r liveReport) print(w io.Writer) {
	printf(w, "STATE\tRECALL@10\tQUERIES/S\tOF CLEAN\n")
	for _, s := range r.States {
		printf(w, "%s\t%.4f\t%.0f\t%.2f\n", s.Name, s.Recall, s.QPS, s.QPS/r.States[0].QPS)
	}
}
