package audit

import (
	"context"
	"hash/maphash"
	"math"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
)

// Rows is what a worker holds of one collection, as it is at each call.
type Rows interface {
	Search(ctx context.Context, vector []float32, q index.Query) ([]index.Hit, error)
}

var hashSeed = maphash.MakeSeed()

// audit finds the true neighbours of a search, repeats it, and adds how many of them it gets to its account.
func (l *Ledger) audit(ctx context.Context, s sample, now time.Time) error {
	scan := s.query
	scan.Thorough = true
	truth, err := l.rows.Search(ctx, s.vector, scan)
	if err != nil || len(truth) == 0 { // if no row qualifies, there is no recall to measure
		return err
	}
	s.query.Tune = func([]float32, index.Shape) float64 { return s.effort }
	hits, err := l.rows.Search(ctx, s.vector, s.query)
	if err != nil {
		return err
	}
	r := result{
		query:  maphash.Bytes(hashSeed, section.Bytes(s.vector)),
		recall: recallOf(hits, truth, rankWeights(len(truth), l.held)), target: targetOf(&s.query), neighbours: len(truth),
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	s.account.add(r, now)
	return nil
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
