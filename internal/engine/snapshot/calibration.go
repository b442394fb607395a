package snapshot

import "math"

// Calibration is the effort that each recall took on left-out rows, for several k in rising order.
type Calibration []Curve

// Curve is the calibration for one k. Effort and recall both rise along it.
type Curve struct {
	K    int    `json:"k"`
	Walk []Step `json:"walk"`
}

// Step is a recall that a beam reached, less a margin for the error of sampling.
type Step struct {
	Beam   int     `json:"beam"`
	Recall float64 `json:"recall"`
}

// Beam returns the beam for k and a recall, or false if the graph is not known to reach that recall.
func (c Calibration) Beam(k int, recall float64) (int, bool) {
	if len(c) == 0 {
		return 0, false
	}
	i := c.above(k)
	beam, ok := c[i].beam(recall)
	switch {
	case !ok:
		return 0, false
	case k > c[i].K:
		// The beam needed for each neighbour falls as k grows, so this errs on the safe side.
		beam *= float64(k) / float64(c[i].K)
	case k < c[i].K && i > 0:
		// So does this: on logarithmic scales the true curve sags below its chord.
		lower, ok := c[i-1].beam(recall)
		if !ok {
			return 0, false
		}
		beam = between(lower, beam, shareOfWay(float64(c[i-1].K), float64(c[i].K), float64(k)))
	}
	const rounding = 1e-9 // keeps a whole beam from being rounded up
	return max(k, int(math.Ceil(beam-rounding))), true
}

// above returns the first curve for k or more, or else the last.
func (c Calibration) above(k int) (i int) {
	for i+1 < len(c) && c[i].K < k {
		i++
	}
	return i
}

// around returns the one or two curves that the beam for k is read from.
func (c Calibration) around(k int) Calibration {
	i := c.above(k)
	if k < c[i].K && i > 0 {
		return c[i-1 : i+1]
	}
	return c[i : i+1]
}

// between returns the value that is a share of the way from a to b, on a logarithmic scale.
func between(a, b, share float64) float64 { return a * math.Pow(b/a, share) }

// shareOfWay is the inverse of between.
func shareOfWay(a, b, value float64) float64 { return math.Log(value/a) / math.Log(b/a) }

// suddenRise is the fall in misses from one step to the next that is too steep to interpolate. It may
// have happened anywhere between them.
const suddenRise = 3

func (c *Curve) beam(recall float64) (float64, bool) {
	for i, s := range c.Walk {
		if s.Recall < recall {
			continue
		}
		if i == 0 || 1-c.Walk[i-1].Recall > suddenRise*(1-s.Recall) {
			return float64(s.Beam), true
		}
		// The share of misses falls about as a power of the beam.
		low := c.Walk[i-1]
		return between(float64(low.Beam), float64(s.Beam), shareOfWay(1-low.Recall, 1-s.Recall, 1-recall)), true
	}
	return 0, false
}

// Recall returns about the recall that a beam gives.
func (c Calibration) Recall(k, beam int) float64 {
	if len(c) > 0 {
		for _, s := range c[c.above(k)].Walk {
			if s.Beam >= beam {
				return s.Recall
			}
		}
	}
	return 1
}

// valid reports whether a calibration that was read from a file rises as it should, within bounds that
// keep the arithmetic on it finite.
func (c Calibration) valid() bool {
	lastK := 0
	for _, curve := range c {
		if curve.K <= lastK || curve.K > math.MaxInt32 {
			return false
		}
		lastK = curve.K
		last := Step{Recall: -1}
		for _, s := range curve.Walk {
			if s.Beam <= last.Beam || s.Beam > math.MaxInt32 || s.Recall <= last.Recall || s.Recall >= 1 {
				return false
			}
			last = s
		}
	}
	return true
}
