package snapshot

import "math"

// Calibration is the reach that each recall took on a build's trial queries, for several k in rising order.
//
// A walk with a reach of 0.05 expands every candidate that is within 5% of its k-th nearest. Many rows are that near
// to a hard query and few to an easy one, so one reach gives each query its own beam.
type Calibration []Curve

// Curve is the calibration for one k. Effort and recall both rise along it.
type Curve struct {
	K    int    `json:"k"`
	Walk []Step `json:"walk"`
}

// Step is the recall that a reach gave the hardest kind of trial query, less a margin for the error of sampling.
type Step struct {
	// Reach is zero in older files, which were calibrated by beam.
	Reach float64 `json:"reach,omitempty"`
	// Beam is the width that most walks stayed within, when the query was a held-out row. Searches do not use it.
	Beam   int     `json:"beam"`
	Recall float64 `json:"recall"`
}

// HasReach reports whether the steps give a reach.
func (c Calibration) HasReach() bool {
	return len(c) > 0 && len(c[0].Walk) > 0 && c[0].Walk[0].Reach > 0
}

// On easy data, each further so much reach divides the misses by e. That takes less reach where seeds come from
// sketches than where they come from the inverted lists.
const reachPerFoldSketched, reachPerFoldListed = 0.01, 0.04

// LeastReach returns the reach below which no calibration may claim a recall. Trial queries cannot show what a small
// population of hard rows needs, and on easy rows this much costs next to nothing.
func (d *Data) LeastReach(recall float64) float64 {
	if len(d.Cells) > 0 {
		return -reachPerFoldSketched * math.Log1p(-recall)
	}
	return -reachPerFoldListed * math.Log1p(-recall)
}

// uncalibratedMargin puts a reach that was not measured above all those that builds have measured on real vectors.
const uncalibratedMargin = 4

// A graph that updates have changed is a little worse than the one that was calibrated. So the reach grows by reachPerChange
// times the share of the rows that have come and gone since.
const reachPerChange = 0.5

// Reach returns the reach for k and a recall, or false if the graph is not known to give that recall.
func (d *Data) Reach(k int, recall float64) (float64, bool) {
	reach, ok := d.Calibration.read(k, recall, func(s Step) float64 { return s.Reach })
	if !d.Calibration.HasReach() {
		reach = uncalibratedMargin * d.LeastReach(recall)
	}
	changed := min(max(float64(d.Drift.Uncalibrated)/float64(max(d.Live, 1)), 0), 1)
	return max(reach, d.LeastReach(recall)) * (1 + reachPerChange*changed), ok
}

// Beam returns the beam that a query like the rows comes to, for k and a recall, or zero if it is scanned for.
func (c Calibration) Beam(k int, recall float64) int {
	beam, _ := c.read(k, recall, func(s Step) float64 { return float64(s.Beam) })
	return int(math.Ceil(beam))
}

// read interpolates a figure of the steps. Past the last k it keeps that of the last: rows lie ever closer
// in distance as their rank grows, so the same reach finds more of them.
func (c Calibration) read(k int, recall float64, figure func(Step) float64) (float64, bool) {
	if len(c) == 0 {
		return 0, false
	}
	i := 0
	for i+1 < len(c) && c[i].K < k {
		i++
	}
	upper, ok := c[i].read(recall, figure)
	if !ok || k >= c[i].K || i == 0 {
		return upper, ok
	}
	lower, ok := c[i-1].read(recall, figure)
	return lower + (upper-lower)*shareOfWay(float64(c[i-1].K), float64(c[i].K), float64(k)), ok
}

// shareOfWay returns how far a value is from a to b, on a logarithmic scale.
func shareOfWay(a, b, value float64) float64 { return math.Log(value/a) / math.Log(b/a) }

// suddenRise is the fall in misses from one step to the next that is too steep to interpolate. It may
// have happened anywhere between them.
const suddenRise = 4

func (c *Curve) read(recall float64, figure func(Step) float64) (float64, bool) {
	for i, s := range c.Walk {
		if s.Recall < recall {
			continue
		}
		if i == 0 || 1-c.Walk[i-1].Recall > suddenRise*(1-s.Recall) {
			return figure(s), true
		}
		// The share of misses falls about exponentially.
		low := c.Walk[i-1]
		return figure(low) + (figure(s)-figure(low))*shareOfWay(1-low.Recall, 1-s.Recall, 1-recall), true
	}
	return 0, false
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
			if s.Beam <= last.Beam || s.Beam > math.MaxInt32 || s.Reach < last.Reach || s.Reach > math.MaxInt32 ||
				s.Recall <= last.Recall || s.Recall >= 1 {
				return false
			}
			last = s
		}
	}
	return true
}
