package bench

import (
	"cmp"
	"context"
	"fmt"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

const (
	exhaustiveQueries = 50
	paperQueries      = 1000
	lastPaperBeam     = 700
)

type paperResult struct {
	BuildSeconds float64  `json:"build_seconds"`
	Methods      []method `json:"methods"`
}

type method struct {
	Name string `json:"name"`
	// Memory is what the method needs, as a multiple of the float32 data.
	Memory float64          `json:"memory_ratio"`
	Points []benchkit.Point `json:"points"`
}

func (s *session) paper(ctx context.Context) (result, error) {
	neighbours := 30
	if s.set.Dim > 512 {
		neighbours = 50
	}
	opts := build.Paper(cmp.Or(s.Neighbours, neighbours))
	if s.Words != nil {
		opts.Words = s.Words
	}
	s.set.Queries = s.set.Queries[:min(len(s.set.Queries), cmp.Or(s.Queries, paperQueries))]
	b, searches, err := s.openAll(ctx, fmt.Sprintf("-paper-%d-%v", opts.Degree, opts.Words), opts)
	if err != nil {
		return nil, err
	}
	exhaustive := searches
	exhaustive.Queries, exhaustive.Query = searches.Queries[:min(exhaustiveQueries, len(searches.Queries))], index.Query{K: 1, Exact: true}
	scan, err := exhaustive.Measure(ctx)
	if err != nil {
		return nil, err
	}
	r := paperResult{BuildSeconds: b.seconds, Methods: []method{{"Exhaustive", 1, []benchkit.Point{scan}}}}
	graphOnly := 1 + float64(opts.Degree)/float64(s.set.Dim)
	one, all := func(int) int { return 1 }, func(beam int) int { return beam }
	for _, m := range []struct {
		name   string
		memory float64
		random bool
		expand func(int) int
	}{
		{"GNNS", graphOnly, true, one},
		{"E-GNNS", graphOnly, true, all},
		{"IVF+E-GNNS", float64(b.snapshot.Info().WalkBytes) / float64(s.set.FloatBytes()), false, all},
	} {
		points, err := sweep(ctx, 1, lastPaperBeam, 0.99, func(beam int) benchkit.Searches {
			searches.Query = index.Query{K: 1, Beam: beam, Expand: m.expand(beam), RandomSeeds: m.random}
			return searches
		})
		if err != nil {
			return nil, err
		}
		r.Methods = append(r.Methods, method{m.name, m.memory, points})
	}
	return r, nil
}

func (r paperResult) print(out benchkit.Report) {
	out.Line("METHOD\tMEMORY\tBEAM\tRECALL@1\tMS A QUERY")
	for _, m := range r.Methods {
		for _, p := range m.Points {
			out.Line("%s\t%.3f×\t%d\t%.3f\t%.3f", m.Name, m.Memory, p.Beam, p.Recall, 1000/p.QPS)
		}
	}
}
