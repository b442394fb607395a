package benchkit

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/index"
)

// Searches are queries to an index in this process, with their true answers.
type Searches struct {
	Index   *index.Index
	Queries [][]float32
	Truth   []Truth
	Query   index.Query
	Batch   int // above 1, how many are asked at once
}

// Point is the result of one setting.
type Point struct {
	Beam   int     `json:"beam,omitempty"`
	Recall float64 `json:"recall"`
	QPS    float64 `json:"qps"`
	// Short counts the searches that had fewer hits than they could.
	Short int `json:"-"`
}

// Run asks each query once, and returns the rows that it found. It needs no Truth.
func (s Searches) Run(ctx context.Context) (found [][]int32, took time.Duration, err error) {
	results, start := make([][]index.Hit, len(s.Queries)), time.Now()
	for at := 0; at < len(results); at += max(s.Batch, 1) {
		if s.Batch > 1 {
			var batch [][]index.Hit
			batch, err = s.Index.SearchMany(ctx, s.Queries[at:min(at+s.Batch, len(results))], s.Query)
			copy(results[at:], batch)
		} else {
			results[at], err = s.Index.Search(ctx, s.Queries[at], s.Query)
		}
		if err != nil {
			return nil, 0, fmt.Errorf("query %d: %w", at, err)
		}
	}
	took, found = time.Since(start), make([][]int32, len(results))
	for i, hits := range results {
		found[i] = make([]int32, len(hits))
		for at, hit := range hits {
			found[i][at] = RowNumber(hit.ID)
		}
	}
	return found, took, nil
}

// WithBeam returns the same searches at another effort.
func (s Searches) WithBeam(beam int) Searches {
	s.Query.Beam = beam
	return s
}

// BracketBeam is [BracketBeam] for these searches.
func (s Searches) BracketBeam(ctx context.Context) (short, enough int, _ error) {
	return BracketBeam(func(beam int) (float64, error) {
		var p Point
		_, err := s.WithBeam(beam).pass(ctx, &p)
		return p.Recall, err
	})
}

// pass runs and scores the searches, and keeps in p the best speed so far.
func (s Searches) pass(ctx context.Context, p *Point) (time.Duration, error) {
	found, took, err := s.Run(ctx)
	var score Score
	for i, rows := range found {
		score.Add(s.Truth[i], cmp.Or(s.Query.K, index.DefaultK), rows)
	}
	*p = Point{s.Query.Beam, score.Recall(), max(p.QPS, float64(len(found))/took.Seconds()), score.Short}
	return took, err
}

// Measure times the best of three passes. The comparison with other libraries times them in the same way.
func (s Searches) Measure(ctx context.Context) (p Point, _ error) {
	const passes, steadyEnough = 3, 2 * time.Second
	for range passes {
		took, err := s.pass(ctx, &p)
		if err != nil || took > steadyEnough {
			return p, err
		}
	}
	return p, nil
}

// Compare times the best of several passes of each. They take turns, so that a slow spell of the machine falls on
// all alike.
func Compare(ctx context.Context, all ...Searches) ([]Point, error) {
	const turns = 7
	points := make([]Point, len(all))
	for range turns {
		for i, s := range all {
			if _, err := s.pass(ctx, &points[i]); err != nil {
				return nil, err
			}
		}
	}
	return points, nil
}
