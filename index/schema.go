package index

import (
	"errors"
	"fmt"
	"math"
	"unicode/utf8"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// Limits on what an index holds and returns.
const (
	MaxDim        = space.MaxWidth // 16,384
	MaxK          = 10000
	MaxIDBytes    = 512
	MaxFieldBytes = 512 << 10
)

// Metric is a way to measure distance. Smaller is always nearer.
type Metric uint8

// The metrics.
const (
	L2     = Metric(kernels.L2)     // squared Euclidean distance
	Cosine = Metric(kernels.Cosine) // 1 − cosine similarity
	Dot    = Metric(kernels.Dot)    // minus the inner product
	L1     = Metric(kernels.L1)     // sum of absolute differences
)

var metricNames = [...]string{L2: "l2", Cosine: "cosine", Dot: "dot", L1: "l1"}

// ParseMetric returns the metric called name: l2, cosine, dot or l1.
func ParseMetric(name string) (Metric, error) {
	for m, known := range metricNames {
		if name == known {
			return Metric(m), nil
		}
	}
	return 0, fmt.Errorf("unknown metric %q: use l2, cosine, dot or l1", name)
}

func (m Metric) String() string {
	if int(m) >= len(metricNames) {
		return fmt.Sprintf("metric(%d)", uint8(m))
	}
	return metricNames[m]
}

// MarshalText returns the metric's name.
func (m Metric) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText reads a metric's name.
func (m *Metric) UnmarshalText(text []byte) (err error) {
	*m, err = ParseMetric(string(text))
	return err
}

// Schema is what all the vectors of an index have in common.
type Schema struct {
	Dim    int    `json:"dim"`
	Metric Metric `json:"metric"`
}

// Check reports whether an index can have this schema.
func (s Schema) Check() error {
	if s.Dim < 1 || s.Dim > MaxDim {
		return fmt.Errorf("%d dimensions: the limit is 1 to %d", s.Dim, MaxDim)
	}
	_, err := ParseMetric(s.Metric.String())
	return err
}

// maxValue is the largest float32 whose square is a finite float32.
const maxValue = 0x1.fffffep63

// CheckVector says why v cannot be stored or searched for, if it cannot.
func (s Schema) CheckVector(v []float32) error {
	_, err := s.measure(v)
	return err
}

// measure checks v and returns its squared norm.
func (s Schema) measure(v []float32) (float64, error) {
	if len(v) != s.Dim || len(v) == 0 {
		return 0, fmt.Errorf("vector has %d dimensions, want %d", len(v), s.Dim)
	}
	squaredNorm := kernels.SquaredNorm(v)
	if squaredNorm == 0 && s.Metric == Cosine {
		return 0, errors.New("a zero vector has no cosine distance")
	}
	// No element is larger than the norm, and a NaN fails the test, so most vectors need no second pass.
	if squaredNorm <= maxValue*maxValue {
		return squaredNorm, nil
	}
	for i, x := range v {
		switch {
		case math.IsNaN(float64(x)):
			return 0, fmt.Errorf("vector element %d is NaN", i)
		case math.IsInf(float64(x), 0):
			return 0, fmt.Errorf("vector element %d is infinite", i)
		case x > maxValue || x < -maxValue:
			return 0, fmt.Errorf("vector element %d is %g, whose square overflows float32", i, x)
		}
	}
	return squaredNorm, nil
}

// CheckRow says why r cannot be stored, if it cannot.
func (s Schema) CheckRow(r Row) error {
	_, err := s.encodeRow(r)
	return err
}

// encodeRow checks r and returns its fields as they are stored.
func (s Schema) encodeRow(r Row) ([]byte, error) {
	switch {
	case r.Kind > Truncate:
		return nil, fmt.Errorf("there is no kind of write %d", r.Kind)
	case r.Kind == Truncate:
		return nil, nil
	case r.ID == "":
		return nil, errors.New("id is empty")
	case len(r.ID) > MaxIDBytes:
		return nil, fmt.Errorf("id is %d bytes: the limit is %d", len(r.ID), MaxIDBytes)
	case !utf8.ValidString(r.ID):
		return nil, fmt.Errorf("id %q is not UTF-8", r.ID)
	case !r.Kind.HasValues():
		return nil, nil
	case r.NoVector && (r.Vector != nil || r.Kind == Patch):
		return nil, errors.New("NoVector is for a put that has no Vector")
	case r.Vector != nil || r.Kind == Put && !r.NoVector:
		if err := s.CheckVector(r.Vector); err != nil {
			return nil, err
		}
	}
	if len(r.Fields) == 0 {
		return nil, nil
	}
	encoded, err := fields.Append(nil, r.Fields)
	all := encoded
	if err == nil && r.Kind != Put {
		all, err = fields.AppendValueless(encoded, r.Fields)
	}
	if len(all) > MaxFieldBytes {
		return nil, fmt.Errorf("fields take %d bytes: the limit is %d (%d KiB)", len(all), MaxFieldBytes, MaxFieldBytes>>10)
	}
	return encoded, err
}
