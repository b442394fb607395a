package snapshot

import "math"

// Calibration is the effort that each recall took on left-out rows, for several k in rising order.
type Calibration []Curve

// Curve is the calibration for one k. Effort and recall both rise along it.
type Curve struct {
	K     int     `json:"k"`
	Walk  []Step  `json:"walk"`
	Probe []Probe `json:"probe"`
}

// Step is a recall that a beam reached, less a margin for the error of sampling.
type Step struct {
	Beam   int     `json:"beam"`
	Recall float64 `json:"recall"`
}

// Probe is how much of the inverted lists held a share of the true neighbours: the nearest Cells words
// of the first stage and, within those, the keys that at most Rank sampled keys beat.
type Probe struct {
	Cells  int     `json:"cells"`
	Rank   int     `json:"rank"`
	Recall float64 `json:"recall"`
}

// Beam returns the beam for k and a recall, or 0 if the graph is not known to reach that recall.
func (c Calibration) Beam(k int, recall float64) int {
	if len(c) == 0 {
		return 0
	}
	i := c.above(k)
	beam := c[i].beam(recall)
	switch {
	case beam == 0:
		return 0
	case k > c[i].K:
		// The beam needed for each neighbour falls as k grows, so this errs on the safe side.
		beam *= float64(k) / float64(c[i].K)
	case k < c[i].K && i > 0:
		// So does this: on logarithmic scales the true curve sags below its chord.
		lower := c[i-1].beam(recall)
		if lower == 0 {
			return 0
		}
		beam = between(lower, beam, math.Log(float64(k)/float64(c[i-1].K))/math.Log(float64(c[i].K)/float64(c[i-1].K)))
	}
	return max(k, int(math.Ceil(beam-1e-9)))
}

// above returns the first curve for k or more, or else the last.
func (c Calibration) above(k int) (i int) {
	for i+1 < len(c) && c[i].K < k {
		i++
	}
	return i
}

func between(a, b, share float64) float64 { return a * math.Pow(b/a, share) }

func (c *Curve) beam(recall float64) float64 {
	for i, s := range c.Walk {
		if s.Recall < recall {
			continue
		}
		// A sudden rise may have happened anywhere between two steps.
		if i == 0 || 1-c.Walk[i-1].Recall > 3*(1-s.Recall) {
			return float64(s.Beam)
		}
		// The share of misses falls about as a power of the beam.
		low := c.Walk[i-1]
		return between(float64(low.Beam), float64(s.Beam), math.Log((1-recall)/(1-low.Recall))/math.Log((1-s.Recall)/(1-low.Recall)))
	}
	return 0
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

// Probe returns how far to probe inverted lists for k and a recall, or false to read them all.
func (c Calibration) Probe(k int, recall float64) (Probe, bool) {
	if len(c) == 0 {
		return Probe{}, false
	}
	if curve := &c[c.above(k)]; k <= curve.K {
		for i, p := range curve.Probe {
			if p.Recall < recall {
				continue
			}
			if i > 0 { // every step before this one falls short
				low := curve.Probe[i-1]
				spare := (p.Recall - recall) / (p.Recall - low.Recall)
				p.Cells -= int(spare * float64(p.Cells-low.Cells))
				p.Rank -= int(spare * float64(p.Rank-low.Rank))
			}
			return p, true
		}
	}
	return Probe{}, false
}

func (c Calibration) valid() bool {
	ok, lastK := true, 0
	for _, curve := range c {
		ok, lastK = ok && curve.K > lastK && curve.K <= math.MaxInt32, curve.K
		last := Step{Recall: -1}
		for _, s := range curve.Walk {
			ok, last = ok && s.Beam > last.Beam && s.Beam <= math.MaxInt32 && s.Recall > last.Recall && s.Recall < 1, s
		}
		for _, p := range curve.Probe {
			ok = ok && p.Cells > 0 && p.Cells <= math.MaxInt32 && p.Rank >= 0 && p.Rank <= math.MaxInt32 && p.Recall >= 0 && p.Recall <= 1
		}
	}
	return ok
}
