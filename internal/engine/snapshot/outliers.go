package snapshot

import "slices"

// Remoteness is how far a query is from its nearest and its tenth nearest row, over how far its nearest
// rows are from their own neighbours. Being a ratio, it means the same in dense and sparse parts of the data.
//
// Neither rank will do alone. The mean of three rows is near to those three, and far from the tenth. In
// documents of ten chunks, every chunk is far from its tenth, and only a new document's from its nearest.
type Remoteness struct{ First, Tenth float64 }

// Outliers is the calibration for queries that are unlike the rows.
type Outliers struct {
	// A query is as hard as the higher of its two places on these.
	First Ramp `json:"first"`
	Tenth Ramp `json:"tenth"`
	// Calibration is what queries of hardness 1 need. It has no probes.
	Calibration Calibration `json:"calibration"`
}

// Ramp is the range of remoteness over which hardness rises from 0 to 1. It is zero where remoteness cannot
// be measured, as under inner products, which have no origin to take a ratio from.
type Ramp struct {
	From float64 `json:"from"`
	To   float64 `json:"to"`
}

// unknownHardness is that of every query where remoteness cannot be measured.
const unknownHardness = 0.5

func (r Ramp) hardness(remoteness float64) float64 {
	switch {
	case r == Ramp{}:
		return unknownHardness
	case remoteness <= r.From:
		return 0
	case remoteness >= r.To:
		return 1
	}
	return shareOfWay(r.From, r.To, remoteness)
}

func (r Ramp) valid() bool { return r == Ramp{} || 0 < r.From && r.From < r.To }

// For a snapshot without Outliers, these are about the middle of what builds measure on real data.
var typical = Outliers{First: Ramp{1.3, 1.9}, Tenth: Ramp{1.5, 2.2}}

const typicalWidening = 8

// Hardness returns how hard a query is, from 0 to 1. The receiver may be nil.
func (o *Outliers) Hardness(r Remoteness) float64 {
	if o == nil {
		o = &typical
	}
	return max(o.First.hardness(r.First), o.Tenth.hardness(r.Tenth))
}

// Widening returns how many times wider than usual the beam for k and a recall is at a hardness of 1.
// The receiver may be nil.
func (o *Outliers) Widening(k int, recall float64, usual int) float64 {
	if o == nil {
		return typicalWidening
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
