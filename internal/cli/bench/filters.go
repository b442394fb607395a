package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/kernels"
)

const filterQueries = 300

type filterResult struct {
	Filters []filtered `json:"filters"`
}

type filtered struct {
	Name   string  `json:"name"`
	Share  float64 `json:"share"`
	Filled bool    `json:"filled"`
	benchkit.Point
}

// filters gives each row two ranks: one at random, and one by distance from the first row. A filter on
// the second passes a ball, and is tried with the queries nearest to that ball and farthest from it.
func (s *session) filters(ctx context.Context) (result, error) {
	n := s.set.Base.Len()
	ranks := map[string][]int{"random": rand.New(rand.NewPCG(2, 2)).Perm(n), "position": make([]int, n)}
	for rank, row := range s.byDistance(s.set.Base.All()) {
		ranks["position"][row] = rank
	}
	rows := s.set.Rows()
	rows.FieldsOf = func(row int) map[string]any {
		return map[string]any{"random": ranks["random"][row], "position": ranks["position"][row]}
	}
	b, err := s.open(ctx, "-fields", rows, build.Options{})
	if err != nil {
		return nil, err
	}
	var sorted [][]float32
	for _, i := range s.byDistance(s.set.Queries) {
		sorted = append(sorted, s.set.Queries[i])
	}
	count := min(filterQueries, (len(sorted)+1)/2)
	var r filterResult
	for _, kind := range []struct {
		name, field string
		queries     [][]float32
	}{{"random", "random", s.set.Queries[:count]}, {"near", "position", sorted[:count]}, {"far", "position", sorted[len(sorted)-count:]}} {
		for _, share := range []float64{0.5, 0.1, 0.01, 0.0001} {
			name, limit := fmt.Sprintf("%s-%g", kind.name, share), max(1, int(share*float64(n)))
			q := index.Query{K: index.DefaultK}
			if q.Filter, err = index.ParseFilter(fmt.Appendf(nil, `{%q: {"$lt": %d}}`, kind.field, limit)); err != nil {
				return nil, err
			}
			searches := benchkit.Searches{Index: b.Index, Queries: kind.queries, Query: q}
			if searches.Truth, err = exactly(ctx, searches); err != nil {
				return nil, err
			}
			p, err := searches.Measure(ctx)
			if err = cmp.Or(err, s.writeMask(name, ranks[kind.field], limit, searches)); err != nil {
				return nil, err
			}
			r.Filters = append(r.Filters, filtered{name, share, p.Short == 0, p})
		}
	}
	return r, nil
}

// exactly answers some searches by the index's own scan, which reads only the rows that are live and pass the filter.
func exactly(ctx context.Context, searches benchkit.Searches) ([]benchkit.Truth, error) {
	searches.Query.Exact = true
	found, _, err := searches.Run(ctx)
	truth := make([]benchkit.Truth, len(found))
	for i, rows := range found {
		truth[i].Rows = rows
	}
	return truth, err
}

// byDistance returns the vectors' numbers, in order of distance from the first row.
func (s *session) byDistance(vectors [][]float32) []int {
	order, dists := make([]int, len(vectors)), make([]float64, len(vectors))
	for i, v := range vectors {
		order[i] = i
		kernels.Exact(kernels.Metric(s.set.Metric), s.set.Base.At(0), v, nil, dists[i:i+1])
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(dists[a], dists[b]) })
	return order
}

func (s *session) writeMask(name string, ranks []int, limit int, searches benchkit.Searches) error {
	if s.Masks == "" {
		return nil
	}
	mask := make([]byte, len(ranks))
	for row, rank := range ranks {
		if rank < limit {
			mask[row] = 1
		}
	}
	var answers [][]int32
	for _, truth := range searches.Truth {
		answers = append(answers, truth.Rows)
	}
	path := filepath.Join(s.Masks, name)
	return errors.Join(os.MkdirAll(s.Masks, 0o755), os.WriteFile(path+".mask", mask, 0o644),
		benchkit.WriteVecs(path+".fvecs", searches.Queries), benchkit.WriteVecs(path+".ivecs", answers))
}

func (r filterResult) print(out benchkit.Report) {
	out.Line("FILTER\tRECALL@10\tFILLED K\tQUERIES/S")
	for _, f := range r.Filters {
		out.Line("%s\t%.4f\t%v\t%.0f", f.Name, f.Recall, f.Filled, f.QPS)
	}
}
