package bench

import (
	"context"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/kernels"
)

const lastRecall = 0.995

type beamResult struct {
	Rows           int              `json:"rows"`
	Kernels        string           `json:"kernels"`
	Encoding       string           `json:"encoding"`
	BuildSeconds   float64          `json:"build_seconds"`
	PeakRSSBytes   int64            `json:"peak_rss_bytes"`
	DataBytes      int64            `json:"data_bytes"`
	SnapshotBytes  int64            `json:"snapshot_bytes"`
	WalkBytes      int64            `json:"walk_bytes"`
	BytesPerVector float64          `json:"bytes_per_vector"`
	Points         []benchkit.Point `json:"points"`
}

func (s *session) sweepBeams(ctx context.Context) (result, error) {
	b, searches, err := s.openAll(ctx, "", build.Options{})
	if err != nil {
		return nil, err
	}
	info := b.snapshot.Info()
	r := beamResult{Rows: info.Rows, Kernels: kernels.Tier(), Encoding: info.Encoding, BuildSeconds: b.seconds, PeakRSSBytes: b.peakRSS,
		DataBytes: s.set.FloatBytes(), SnapshotBytes: info.Bytes, WalkBytes: info.WalkBytes, BytesPerVector: float64(info.Bytes) / float64(info.Rows)}
	r.Points, err = sweep(ctx, index.DefaultK, benchkit.MaxBeam, lastRecall, searches.WithBeam)
	return r, err
}

// sweep widens the beam from first until recall passes a mark, or the beam passes last.
func sweep(ctx context.Context, first, last int, mark float64, at func(beam int) benchkit.Searches) (points []benchkit.Point, _ error) {
	for beam := first; beam <= last; beam = max(beam+2, beam*5/4) {
		p, err := at(beam).Measure(ctx)
		if err != nil {
			return nil, err
		}
		points = append(points, p)
		if p.Recall > mark {
			break
		}
	}
	return points, nil
}

func (r beamResult) print(out benchkit.Report) {
	ratio := func(bytes int64) float64 { return float64(bytes) / float64(r.DataBytes) }
	out.Line("%d rows on %s kernels: %s", r.Rows, r.Kernels, r.Encoding)
	if r.BuildSeconds > 0 {
		out.Line("Built in %.1f s, with a peak of %.2f× the float32 data", r.BuildSeconds, ratio(r.PeakRSSBytes))
	}
	out.Line("%.0f bytes a vector: %.2f× the float32 data, and the walk touches %.2f×\n", r.BytesPerVector, ratio(r.SnapshotBytes), ratio(r.WalkBytes))
	out.Line("BEAM\tRECALL@10\tQUERIES/S")
	for _, p := range r.Points {
		out.Line("%d\t%.4f\t%.0f", p.Beam, p.Recall, p.QPS)
	}
	out.Line("")
	for _, recall := range []float64{0.95, 0.99} {
		if qps, ok := benchkit.QPSAt(r.Points, recall); ok {
			out.Line("At recall %g: %.0f queries a second", recall, qps)
		}
	}
}
