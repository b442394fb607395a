package bench

import (
	"context"
	"errors"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

type targetResult struct {
	Targets []target `json:"targets"`
	// Overhead is the time at the default k and recall, over that of the cheapest beam that gets there.
	Overhead float64 `json:"overhead"`
}

type target struct {
	K      int     `json:"k"`
	Target float64 `json:"target"`
	benchkit.Point
}

func (s *session) targets(ctx context.Context) (result, error) {
	b, searches, err := s.openAll(ctx, "", build.Options{})
	if err != nil {
		return nil, err
	}
	var r targetResult
	for _, c := range b.snapshot.Info().Calibration {
		if c.K > len(searches.Truth[0].Rows) {
			continue
		}
		byTarget := searches
		byTarget.Query = index.Query{K: c.K, Recall: c.Recall}
		p, err := byTarget.Measure(ctx)
		if err != nil {
			return nil, err
		}
		p.Beam = c.Beam
		r.Targets = append(r.Targets, target{c.K, c.Recall, p})
	}
	_, cheapest, err := searches.BracketBeam(ctx)
	if errors.Is(err, benchkit.ErrOutOfReach) {
		return r, nil // as when many rows tie. The targets' figures stand
	} else if err != nil {
		return nil, err
	}
	points, err := benchkit.Compare(ctx, searches.WithBeam(cheapest), searches)
	if err != nil {
		return nil, err
	}
	r.Overhead = points[0].QPS / points[1].QPS
	return r, nil
}

func (r targetResult) print(out benchkit.Report) {
	out.Line("K\tTARGET\tBEAM\tRECALL\tQUERIES/S")
	for _, t := range r.Targets {
		out.Line("%d\t%g\t%d\t%.4f\t%.0f", t.K, t.Target, t.Beam, t.Recall, t.QPS)
	}
	out.Line("\nAt k=10 and 0.95, the target takes %.2f× the time of the cheapest beam that gets there", r.Overhead)
}
