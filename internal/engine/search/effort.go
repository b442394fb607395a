package search

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/kernels"
)

// LeastEffort is the Request.Effort at which a beam is down to the number of rows wanted.
const LeastEffort = -6

// unreachable stands for the beam of a recall that the graph is not known to reach.
const unreachable = math.MaxInt32

// knownBeam saves working a beam out again, which takes several logarithms.
type knownBeam struct{ rank, beam int }

// beamFor returns the beam that finds the nearest rank rows as well as the request asks.
func (s *Searcher) beamFor(rank int) int {
	if s.lastBeam.rank != rank {
		s.lastBeam = knownBeam{rank, s.chooseBeam(rank)}
	}
	return s.lastBeam.beam
}

func (s *Searcher) chooseBeam(rank int) int {
	if s.req.Thorough {
		return unreachable - 1 // so wide that re-scoring is as sure as can be
	}
	if s.req.Beam > 0 {
		return min((min(max(s.req.Beam, s.req.K), simd.MaxRows)*rank+s.req.K-1)/s.req.K, unreachable-1)
	}
	base := s.view.Base
	usual, ok := base.Calibration.Beam(rank, s.req.Recall)
	if !ok {
		return unreachable
	}
	beam := float64(usual)
	if s.Trace.Hardness > 0 {
		beam *= base.Widening(s.Trace.Hardness, rank, s.req.Recall, usual)
	}
	// Less effort shrinks the beam on a logarithmic scale. That takes most from the widest beams, which
	// hold the most caution, and none from those that are as narrow as can be.
	if effort := s.req.Effort; effort < 0 {
		beam *= math.Pow(float64(rank)/beam, min(effort/LeastEffort, 1))
	} else if effort > 0 {
		beam *= math.Exp2(effort)
	}
	return int(min(beam+s.dither(), unreachable-1))
}

// dither returns a number from 0 up to 1 that depends only on the query. Rounding by it lets mean recall
// follow the effort smoothly, where one more candidate in a narrow beam would be a large step.
func (s *Searcher) dither() float64 {
	const goldenRatio = 0x9e3779b97f4a7c15 // of 2⁶⁴, which spreads near values far apart
	bits := math.Float64bits(s.req.SquaredNorm) + uint64(math.Float32bits(s.req.Vector[0]))
	return float64((bits^bits>>32)*goldenRatio>>48) / (1 << 16)
}

// recall returns the recall that the request asks for, whether by name or by a beam.
func (s *Searcher) recall() float64 {
	if s.req.Beam > 0 {
		return s.view.Base.Calibration.Recall(s.req.K, s.req.Beam)
	}
	return s.req.Recall
}

// remotenessRank is the farthest candidate that a snapshot.Remoteness measures.
const remotenessRank = 10

// judgeQuery sets how hard the query is, from the candidates of its first climb.
func (s *Searcher) judgeQuery(pool []simd.Entry) {
	if s.encoder().Geometry != kernels.Dot && len(pool) >= remotenessRank {
		s.Trace.Remoteness = snapshot.Remoteness{First: float64(pool[0].Dist()), Tenth: float64(pool[remotenessRank-1].Dist())}
	}
	s.Trace.Hardness = s.view.Base.Hardness(s.Trace.Remoteness)
	if s.Trace.Hardness > 0 {
		s.lastBeam = knownBeam{}
	}
}
