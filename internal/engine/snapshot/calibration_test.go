package snapshot

import (
	"math"
	"testing"
)

// Misses halve as the beam doubles, and k=100 takes four times the beam of k=1.
func halvingCurves(beam int) (c Calibration) {
	for i, k := range []int{1, 100} {
		scale := beam << (2 * i)
		c = append(c, Curve{K: k, Walk: []Step{{scale, 0.8}, {2 * scale, 0.9}, {4 * scale, 0.95}}})
	}
	return c
}

func TestBeamsAreReadOffTheCurves(t *testing.T) {
	c := halvingCurves(100)
	for _, want := range []struct {
		k      int
		recall float64
		beam   int
	}{{1, 0.5, 100}, {1, 0.9, 200}, {1, 0.92, 250}, {10, 0.9, 400}, {100, 0.95, 1600}, {300, 0.8, 1200}, {1, 0.96, 0}} {
		if got, ok := c.Beam(want.k, want.recall); got != want.beam || ok != (want.beam > 0) {
			t.Errorf("%+v: got %d, %v", want, got, ok)
		}
	}
}

func TestHardnessPlacesABeamBetweenTheTwoCalibrations(t *testing.T) {
	m := Meta{Outliers: &Outliers{First: Ramp{10, 40}, Tenth: Ramp{100, 400}, Calibration: halvingCurves(900)}}
	for _, want := range []struct {
		Remoteness
		widening float64
	}{{Remoteness{10, 100}, 1}, {Remoteness{0, 200}, 3}, {Remoteness{20, 20}, 3}, {Remoteness{1e9, 400}, 9}, {Remoteness{1e9, 1e9}, 18}} {
		if got := m.Widening(m.Hardness(want.Remoteness), 1, 0.9, 200); math.Abs(got-want.widening) > 1e-9 {
			t.Errorf("%+v: got %g", want, got)
		}
	}
	// The curve ends at 0.95, with a beam of 3,600.
	if got := m.Widening(1, 1, 0.99, 1000); math.Abs(got-18) > 1e-9 {
		t.Errorf("past the end of the curve: got %g, want 18", got)
	}
	old := Meta{OODDistance: 100}
	if near, far := old.Hardness(Remoteness{50, 100}), old.Hardness(Remoteness{50, 200}); near != 0 || far < 1 {
		t.Errorf("without outliers: hardness %g and %g", near, far)
	}
}

func TestOutliersThatCouldNotBeUsedAreRefused(t *testing.T) {
	for name, o := range map[string]Outliers{
		"no curves":       {},
		"an empty curve":  {Calibration: Calibration{{K: 1}}},
		"a falling ramp":  {Tenth: Ramp{2, 1}, Calibration: halvingCurves(1)},
		"a ramp from 0":   {First: Ramp{0, 1}, Calibration: halvingCurves(1)},
		"a falling curve": {Calibration: Calibration{{K: 1, Walk: []Step{{1, 0.9}, {2, 0.8}}}}},
	} {
		if o.valid() {
			t.Errorf("%s was accepted", name)
		}
	}
}
