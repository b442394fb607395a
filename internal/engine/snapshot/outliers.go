package snapshot

import (
	"math"
	"slices"
)

// Remoteness is the walk's distance from a query to its nearest and its tenth nearest row. The farther out a
// query lies, the more rows are about equally near, and the more room a walk needs to tell them apart.
//
// Neither rank will do alone. The mean of three rows is near to those three, and far from the tenth. In
// documents of ten chunks, every chunk is far from its tenth, and only a new document's from its nearest.
type Remoteness struct{ First, Tenth float64 }

// Outliers is the calibration for queries that are unlike the rows.
type Outliers struct {
	// A query is as hard as the higher of its two places on these.
	First Ramp `json:"first"`
	Tenth Ramp `json:"tenth"`
	// Calibration is what queries of hardness 1 need.
	Calibration Calibration `json:"calibration"`
}

// Ramp is the range of remoteness over which hardness rises from 0 to 1. It is zero where remoteness cannot
// be measured, as under inner products, which have no origin to measure from.
type Ramp struct {
	From float64 `json:"from"`
	To   float64 `json:"to"`
}

// unknownHardness is that of every query where remoteness cannot be measured.
const unknownHardness = 0.5

// maxHardness is as far as a ramp goes on past its end.
const maxHardness = 1.5

func (r Ramp) hardness(remoteness float64) float64 {
	switch {
	case r == Ramp{}:
		return unknownHardness
	case remoteness <= r.From:
		return 0
	}
	return min(shareOfWay(r.From, r.To, remoteness), maxHardness)
}

func (r Ramp) valid() bool { return r == Ramp{} || 0 < r.From && r.From < r.To }

// A snapshot without Outliers has only its OODDistance to go by. Hardness then rises from there to oodRamp
// times as far, where the beam is oodWidening times as wide. Both are about what builds measure on text.
const oodRamp, oodWidening = 1.25, 12

// Hardness returns how hard a query is: 0 if it is like the rows, 1 if it is like the outliers that were
// calibrated, and up to half as much again beyond them.
func (m *Meta) Hardness(r Remoteness) float64 {
	switch o := m.Outliers; {
	case o != nil:
		return max(min(o.First.hardness(r.First), 1), o.Tenth.hardness(r.Tenth))
	case m.OODDistance > 0:
		return Ramp{m.OODDistance, oodRamp * m.OODDistance}.hardness(r.Tenth)
	}
	return 0
}

// isolation is how many times farther from its nearest row a query must be than nearly all rows are.
const isolation = 1.5

// BetweenGroups reports whether a query lies in a gap between tight groups of rows, as a chunk of a new
// document does.
func (m *Meta) BetweenGroups(r Remoteness) bool {
	if m.Outliers == nil {
		return m.Hardness(r) >= 1
	}
	return r.First > isolation*m.Outliers.First.From
}

// widerBeyond is how many times wider the beam gets for each 1 of hardness above 1. Nothing was measured out
// there, so it grows more gently than along the ramp.
const widerBeyond = 4

// Widening returns how many times wider than usual the beam for k and a recall is, at some hardness.
func (m *Meta) Widening(hardness float64, k int, recall float64, usual int) float64 {
	widening := m.outlierWidening(k, recall, usual)
	if hardness > 1 {
		return widening * math.Pow(widerBeyond, hardness-1)
	}
	return math.Pow(widening, hardness)
}

func (m *Meta) outlierWidening(k int, recall float64, usual int) float64 {
	o := m.Outliers
	if o == nil {
		return oodWidening
	}
	measured := recall
	for _, curve := range o.Calibration.around(k) {
		measured = min(measured, curve.Walk[len(curve.Walk)-1].Recall)
	}
	beam, _ := o.Calibration.Beam(k, measured)
	// Past the end of a curve, misses are taken to fall as the beam rises. On most data they fall faster.
	return max(float64(beam)*(1-measured)/(1-recall)/float64(usual), 1)
}

func (o *Outliers) valid() bool {
	if o == nil {
		return true
	}
	unmeasured := func(c Curve) bool { return len(c.Walk) == 0 }
	return o.First.valid() && o.Tenth.valid() &&
		len(o.Calibration) > 0 && o.Calibration.valid() && !slices.ContainsFunc(o.Calibration, unmeasured)
}
