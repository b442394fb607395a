package audit

import (
	"context"
	"hash/maphash"
	"math"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
)

const (
	// highestEffort makes a search 64 times as wide as calibrated. One that needs more is reported as a
	// problem, rather than left to take a worker's whole time.
	highestEffort = 6
	// The ladder has a rung at each whole effort.
	rungs = highestEffort - index.LeastEffort + 1
	// ladderMisses ends a climb, at this share of the misses that the target allows. Higher rungs are
	// the dearest, and are taken to do no better.
	ladderMisses = 0.25
)

// result is what one audit found.
type result struct {
	at       time.Time
	active   time.Duration // the same moment, on a clock that stops while the class is quiet
	query    uint64        // a hash of the vector
	k        int
	target   float64
	filtered bool

	// got is the recall at the effort that the search had.
	got float64
	// ladder is the recall at each rung.
	ladder [rungs]float32
	// tunable is false for a search that scans whatever its effort, and so says nothing about the others.
	tunable bool
	// hardness is what the search made of its query.
	hardness float64
}

// surplus is how far above its target the search was.
func (r *result) surplus() float64 { return r.got - r.target }

var hashSeed = maphash.MakeSeed()

// audit finds the true neighbours of some searches, and adds what each gets of them to its class.
func (l *Ledger) audit(ctx context.Context, samples []sample, now time.Time) error {
	vectors, queries := make([][]float32, len(samples)), make([]index.Query, len(samples))
	for i, s := range samples {
		vectors[i], queries[i] = s.vector, s.query
	}
	truths, err := l.rows.Scan(ctx, vectors, queries)
	if err != nil {
		return err
	}
	for i, truth := range truths {
		if len(truth) == 0 { // no row qualifies, so there is no recall to measure
			continue
		}
		r, err := l.climbLadder(ctx, samples[i], truth)
		if err != nil {
			return err
		}
		l.add(samples[i].class, *r, now)
	}
	return nil
}

// climbLadder repeats a search at its own effort, and then at rising ones until it finds nearly everything.
func (l *Ledger) climbLadder(ctx context.Context, s sample, truth []index.Hit) (*result, error) {
	var trace index.Trace
	search := func(effort float64) ([]index.Hit, error) {
		q := s.query
		q.Effort, q.Trace = effort, &trace
		trace = index.Trace{}
		return l.rows.Search(ctx, s.vector, q)
	}
	r := &result{
		query: maphash.Bytes(hashSeed, section.Bytes(s.vector)),
		k:     kOf(&s.query), target: targetOf(&s.query), filtered: s.query.Filter != nil,
	}
	weights := rankWeights(r.k, l.held)
	hits, err := search(s.query.Effort)
	if err != nil {
		return nil, err
	}
	r.got, r.hardness = recallOf(hits, truth, weights), trace.Hardness
	reached := 0.0
	for rung := range r.ladder {
		if 1-reached > ladderMisses*(1-r.target) {
			if hits, err = search(float64(index.LeastEffort + rung)); err != nil {
				return nil, err
			}
			reached = recallOf(hits, truth, weights)
			r.tunable = r.tunable || trace.Approximate
		}
		r.ladder[rung] = float32(reached)
	}
	return r, nil
}

// recallOf returns the weighted share of the true neighbours that hits match. It goes by distance and not
// by id, so that a tie, or a row written since the scan, counts as found.
func recallOf(hits, truth []index.Hit, weights []float64) float64 {
	var found, all float64
	for rank, want := range truth {
		all += weights[rank]
		if len(hits) > 0 && hits[0].Distance <= want.Distance {
			found += weights[rank]
			hits = hits[1:]
		}
	}
	return found / all
}

// rankWeights returns, for each of a worker's own nearest k rows, the chance that it is among the nearest k
// of the whole collection. Ids are hashed to shards, so the number of those that a worker holds is binomial.
// With a quarter of the shards and k=10, its nearest row nearly always counts, and its tenth almost never.
func rankWeights(k int, held float64) []float64 {
	weights := make([]float64, k)
	logFactorial := func(n int) float64 {
		log, _ := math.Lgamma(float64(n + 1))
		return log
	}
	atLeast := math.Pow(held, float64(k)) // the chance of holding n or more
	for n := k; n > 0; n-- {
		if n < k {
			atLeast += math.Exp(logFactorial(k) - logFactorial(n) - logFactorial(k-n) +
				float64(n)*math.Log(held) + float64(k-n)*math.Log1p(-held))
		}
		weights[n-1] = atLeast
	}
	return weights
}
