package bench

import (
	"io"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/kernels"
)

const (
	lastRecall = 0.995
	lastBeam   = 2500
)

type beamReport struct {
	Rows           int     `json:"rows"`
	Kernels        string  `json:"kernels"`
	Encoding       string  `json:"encoding"`
	BuildSeconds   float64 `json:"build_seconds"`
	PeakRSSBytes   int64   `json:"peak_rss_bytes"`
	DataBytes      int64   `json:"data_bytes"`
	SnapshotBytes  int64   `json:"snapshot_bytes"`
	WalkBytes      int64   `json:"walk_bytes"`
	BytesPerVector float64 `json:"bytes_per_vector"`
	Points         []point `json:"points"`
}

func (s *session) dataBytes() int64 { return int64(4 * s.base.len() * s.base.width) }

// openDefault opens all rows, built with default settings.
func (s *session) openDefault() (built, workload, error) {
	b, err := s.open("", table{vecs: s.base}, build.Options{})
	if err != nil {
		return b, workload{}, err
	}
	w, err := s.workload(b.Index)
	return b, w, err
}

func (s *session) sweepBeams() (report, error) {
	b, w, err := s.openDefault()
	if err != nil {
		return nil, err
	}
	info := b.snapshot.Info()
	r := beamReport{Rows: info.Rows, Kernels: kernels.Tier(), Encoding: info.Encoding, BuildSeconds: b.seconds, PeakRSSBytes: b.peakRSS,
		DataBytes: s.dataBytes(), SnapshotBytes: info.Bytes, WalkBytes: info.WalkBytes, BytesPerVector: float64(info.Bytes) / float64(info.Rows)}
	r.Points, err = s.sweep(b.Index, w, index.Query{K: index.DefaultK}, nil, lastRecall, lastBeam)
	return r, err
}

func (r beamReport) print(w io.Writer) {
	ratio := func(bytes int64) float64 { return float64(bytes) / float64(r.DataBytes) }
	printf(w, "%d rows on %s kernels: %s\n", r.Rows, r.Kernels, r.Encoding)
	if r.BuildSeconds > 0 {
		printf(w, "Built in %.1f s, with a peak of %.2f× the float32 data\n", r.BuildSeconds, ratio(r.PeakRSSBytes))
	}
	printf(w, "%.0f bytes a vector: %.2f× the float32 data, and the walk touches %.2f×\n\n", r.BytesPerVector, ratio(r.SnapshotBytes), ratio(r.WalkBytes))
	printf(w, "BEAM\tRECALL@10\tQUERIES/S\n")
	for _, p := range r.Points {
		printf(w, "%d\t%.4f\t%.0f\n", p.Beam, p.Recall, p.QPS)
	}
	printf(w, "\n")
	for _, recall := range []float64{0.95, 0.99} {
		if qps, ok := qpsAt(r.Points, recall); ok {
			printf(w, "At recall %g: %.0f queries a second\n", recall, qps)
		}
	}
}
