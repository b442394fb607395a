package bench

import (
	"cmp"
	"fmt"
	"io"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
)

const (
	exhaustiveQueries = 50
	paperQueries      = 1000
	lastPaperBeam     = 700
)

type paperReport struct {
	BuildSeconds float64  `json:"build_seconds"`
	Methods      []method `json:"methods"`
}

type method struct {
	Name string `json:"name"`
	// Memory is what the method needs, as a multiple of the float32 data.
	Memory float64 `json:"memory_ratio"`
	Points []point `json:"points"`
}

func (s *session) paper() (report, error) {
	neighbours := 30
	if s.schema.Dim > 512 {
		neighbours = 50
	}
	opts := build.Paper(cmp.Or(s.Neighbours, neighbours))
	if s.Words != nil {
		opts.Words = s.Words
	}
	b, err := s.open(fmt.Sprintf("-paper-%d-%v", opts.Degree, opts.Words), table{vecs: s.base}, opts)
	if err != nil {
		return nil, err
	}
	s.queries = s.queries[:min(len(s.queries), cmp.Or(s.Queries, paperQueries))]
	w, err := s.workload(b.Index)
	if err != nil {
		return nil, err
	}
	scan, err := s.measure(b.Index, workload{queries: w.queries[:min(exhaustiveQueries, len(w.queries))], truth: w.truth}, index.Query{K: 1, Exact: true})
	if err != nil {
		return nil, err
	}
	r := paperReport{BuildSeconds: b.seconds, Methods: []method{{"Exhaustive", 1, []point{scan}}}}
	graphOnly := 1 + float64(opts.Degree)/float64(s.schema.Dim)
	one, all := func(int) int { return 1 }, func(beam int) int { return beam }
	for _, m := range []struct {
		name   string
		memory float64
		random bool
		expand func(int) int
	}{
		{"GNNS", graphOnly, true, one},
		{"E-GNNS", graphOnly, true, all},
		{"IVF+E-GNNS", float64(b.snapshot.Info().WalkBytes) / float64(s.dataBytes()), false, all},
	} {
		points, err := s.sweep(b.Index, w, index.Query{K: 1, RandomSeeds: m.random}, m.expand, 0.99, lastPaperBeam)
		if err != nil {
			return nil, err
		}
		r.Methods = append(r.Methods, method{m.name, m.memory, points})
	}
	return r, nil
}

func (r paperReport) print(w io.Writer) {
	printf(w, "METHOD\tMEMORY\tBEAM\tRECALL@1\tMS A QUERY\n")
	for _, m := range r.Methods {
		for _, p := range m.Points {
			printf(w, "%s\t%.3f×\t%d\t%.3f\t%.3f\n", m.Name, m.Memory, p.Beam, p.Recall, 1000/p.QPS)
		}
	}
}
