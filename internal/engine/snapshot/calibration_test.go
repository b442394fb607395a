package snapshot

import (
	"math"
	"testing"
)

// Misses halve with each step, and k=100 takes half the reach and four times the beam of k=1.
func halvingCurves(reach float64) Calibration {
	return Calibration{
		{K: 1, Walk: []Step{{2 * reach, 100, 0.8}, {4 * reach, 200, 0.9}, {6 * reach, 400, 0.95}}},
		{K: 100, Walk: []Step{{reach, 400, 0.8}, {2 * reach, 800, 0.9}, {3 * reach, 1600, 0.95}}},
	}
}

func TestReachAndBeamAreReadOffTheCurves(t *testing.T) {
	d := Data{Meta: Meta{Calibration: halvingCurves(1)}}
	for _, want := range []struct {
		k             int
		recall, reach float64
		beam          int
	}{{1, 0.5, 2, 100}, {1, 0.9, 4, 200}, {1, 0.92, 4.644, 265}, {10, 0.9, 3, 500}, {100, 0.95, 3, 1600}, {300, 0.8, 1, 400}} {
		reach, ok := d.Reach(want.k, want.recall)
		if beam := d.Calibration.Beam(want.k, want.recall); !ok || math.Abs(reach-want.reach) > 1e-3 || beam != want.beam {
			t.Errorf("%+v: got a reach of %g, %v, and a beam of %d", want, reach, ok, beam)
		}
	}
	if _, ok := d.Reach(1, 0.96); ok || d.Calibration.Beam(1, 0.96) != 0 {
		t.Error("a recall past the end of the curve is not left to a scan")
	}
}

func TestReachGrowsWithTheChangeSinceTheCalibration(t *testing.T) {
	d := Data{Meta: Meta{Calibration: halvingCurves(1), Drift: Drift{Uncalibrated: 400}}, Live: 1000}
	if reach, _ := d.Reach(1, 0.9); math.Abs(reach-4.8) > 1e-9 {
		t.Errorf("got %g", reach)
	}
}

func TestNoCalibrationGivesLessThanTheLeastReach(t *testing.T) {
	easy, byBeam := Data{Meta: Meta{Calibration: halvingCurves(1e-6)}}, Data{Meta: Meta{Calibration: halvingCurves(0)}}
	if reach, _ := easy.Reach(10, 0.9); reach != easy.LeastReach(0.9) {
		t.Errorf("easy trial queries give a reach of %g", reach)
	}
	if reach, ok := byBeam.Reach(10, 0.9); !ok || reach <= byBeam.LeastReach(0.9) {
		t.Errorf("a calibration by beam gives a reach of %g, %v", reach, ok)
	}
}

func TestCurvesThatCouldNotBeUsedAreRefused(t *testing.T) {
	if !halvingCurves(1).valid() || !halvingCurves(0).valid() {
		t.Error("sound curves were refused")
	}
	for name, walk := range map[string][]Step{
		"a falling recall": {{1, 1, 0.9}, {2, 2, 0.8}},
		"a falling reach":  {{2, 1, 0.8}, {1, 2, 0.9}},
		"a negative reach": {{-1, 1, 0.8}},
		"a vast reach":     {{1e300, 1, 0.8}},
	} {
		if (Calibration{{K: 1, Walk: walk}}).valid() {
			t.Errorf("%s was accepted", name)
		}
	}
}
