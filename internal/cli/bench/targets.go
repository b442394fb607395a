package bench

import (
	"io"

	"github.com/cairn-search/cairn/index"
)

type targetReport struct {
	Targets []target `json:"targets"`
	// Overhead is the time at the default k and recall, over that of the cheapest beam that gets there.
	Overhead float64 `json:"overhead"`
}

type target struct {
	K      int     `json:"k"`
	Target float64 `json:"target"`
	point
}

func (s *session) targets() (report, error) {
	b, w, err := s.openDefault()
	if err != nil {
		return nil, err
	}
	var r targetReport
	for _, c := range b.snapshot.Info().Calibration {
		if c.K > len(w.truth[0]) {
			continue
		}
		p, err := s.measure(b.Index, w, index.Query{K: c.K, Recall: c.Recall})
		if err != nil {
			return nil, err
		}
		p.Beam = c.Beam
		r.Targets = append(r.Targets, target{c.K, c.Recall, p})
	}
	for beam := index.DefaultK; beam <= lastBeam; beam += 1 + beam/50 {
		cheapest, err := s.measure(b.Index, w, index.Query{K: index.DefaultK, Beam: beam})
		if err != nil {
			return nil, err
		}
		if cheapest.Recall >= index.DefaultRecall {
			calibrated, err := s.measure(b.Index, w, index.Query{K: index.DefaultK})
			r.Overhead = cheapest.QPS / calibrated.QPS
			return r, err
		}
	}
	return r, nil
}

func (r targetReport) print(w io.Writer) {
	printf(w, "K\tTARGET\tBEAM\tRECALL\tQUERIES/S\n")
	for _, t := range r.Targets {
		printf(w, "%d\t%g\t%d\t%.4f\t%.0f\n", t.K, t.Target, t.Beam, t.Recall, t.QPS)
	}
	printf(w, "\nAt k=10 and 0.95, the target takes %.2f× the time of the cheapest beam that gets there\n", r.Overhead)
}
