package bench

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

const filterQueries = 300

type filterReport struct {
	Filters []filtered `json:"filters"`
}

type filtered struct {
	Name   string  `json:"name"`
	Share  float64 `json:"share"`
	Filled bool    `json:"filled"`
	point
}

// filters gives each row two ranks: one at random, and one by distance from the first row. A filter on
// the second passes a ball, and is tried with the queries nearest to that ball and farthest from it.
func (s *session) filters() (report, error) {
	n := s.base.len()
	ranks := map[string][]int{"random": rand.New(rand.NewPCG(2, 2)).Perm(n), "position": make([]int, n)}
	for rank, row := range s.byDistance(s.base.rows()) {
		ranks["position"][row] = rank
	}
	b, err := s.open("-fields", table{s.base, func(row int) map[string]any {
		return map[string]any{"random": ranks["random"][row], "position": ranks["position"][row]}
	}}, build.Options{})
	if err != nil {
		return nil, err
	}
	var sorted [][]float32
	for _, i := range s.byDistance(s.queries) {
		sorted = append(sorted, s.queries[i])
	}
	count := min(filterQueries, (len(sorted)+1)/2)
	var r filterReport
	for _, kind := range []struct {
		name, field string
		queries     [][]float32
	}{{"random", "random", s.queries[:count]}, {"near", "position", sorted[:count]}, {"far", "position", sorted[len(sorted)-count:]}} {
		for _, share := range []float64{0.5, 0.1, 0.01, 0.0001} {
			name, limit := fmt.Sprintf("%s-%g", kind.name, share), max(1, int(share*float64(n)))
			q := index.Query{K: index.DefaultK}
			if q.Filter, err = index.ParseFilter(fmt.Appendf(nil, `{%q: {"$lt": %d}}`, kind.field, limit)); err != nil {
				return nil, err
			}
			w, err := s.scanned(b.Index, kind.queries, q)
			if err != nil {
				return nil, err
			}
			p, err := s.measure(b.Index, w, q)
			if err = cmp.Or(err, s.writeMask(name, ranks[kind.field], limit, w)); err != nil {
				return nil, err
			}
			r.Filters = append(r.Filters, filtered{name, share, p.filled, p})
		}
	}
	return r, nil
}

// byDistance returns the vectors' numbers, in order of distance from the first row.
func (s *session) byDistance(vectors [][]float32) []int {
	order, dists := make([]int, len(vectors)), make([]float64, len(vectors))
	for i, v := range vectors {
		order[i] = i
		kernels.Exact(kernels.Metric(s.schema.Metric), s.base.row(0), v, nil, dists[i:i+1])
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(dists[a], dists[b]) })
	return order
}

func (s *session) writeMask(name string, ranks []int, limit int, w workload) error {
	if s.Masks == "" {
		return nil
	}
	mask := make([]byte, len(ranks))
	for row, rank := range ranks {
		if rank < limit {
			mask[row] = 1
		}
	}
	path := filepath.Join(s.Masks, name)
	return errors.Join(os.MkdirAll(s.Masks, 0o755), os.WriteFile(path+".mask", mask, 0o644),
		writeVecs(path+".fvecs", w.queries), writeVecs(path+".ivecs", w.truth))
}

func writeVecs[T float32 | int32](path string, rows [][]T) error {
	var data []byte
	for _, row := range rows {
		data = append(append(data, section.Bytes([]int32{int32(len(row))})...), section.Bytes(row)...)
	}
	return os.WriteFile(path, data, 0o644)
}

func (r filterReport) print(w io.Writer) {
	printf(w, "FILTER\tRECALL@10\tFILLED K\tQUERIES/S\n")
	for _, f := range r.Filters {
		printf(w, "%s\t%.4f\t%v\t%.0f\n", f.Name, f.Recall, f.Filled, f.QPS)
	}
}
