package op

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/kernels"
)

// meanOf returns the vector that a search by stored ids stands for, from whichever shards have the rows.
func meanOf(c *Call, like []string) (vector, error) {
	ids := slices.Compact(slices.Sorted(slices.Values(like)))
	partials, err := summing.scatter(c, c.remoteShardsOf(ids), &ids)
	if err != nil {
		return nil, err
	}
	total := partials[0]
	for _, other := range partials[1:] {
		total.Found = append(total.Found, other.Found...)
		for i, x := range other.Sum {
			total.Sum[i] += x
		}
	}
	slices.Sort(total.Found)
	for i, id := range ids {
		if c.omitted(id) {
			return nil, protocol.Errorf(protocol.Unavailable, "like needs the row %.64q, and %s", id, c.unanswered[0])
		} else if i == len(total.Found) || total.Found[i] != id {
			return nil, protocol.Errorf(protocol.NotFound, "like: there is no row with the id %.64q", id)
		}
	}
	mean := make(vector, len(total.Sum))
	for i, x := range total.Sum {
		mean[i] = float32(x / float64(len(ids)))
	}
	return mean, nil
}

type vectorSum struct {
	Found []string
	Sum   []float64
}

var summing = collector[[]string, vectorSum]{"like", func(l *local, ids *[]string) (vectorSum, error) {
	total := vectorSum{Sum: make([]float64, l.view.Catalog.Dim)}
	err := l.eachRow(*ids, func(r index.Row) error {
		if r.NoVector {
			return protocol.Errorf(protocol.BadRequest, "like: the row %.64q has no vector", r.ID)
		}
		length := 1.0
		if l.view.Catalog.Metric == index.Cosine { // only a row's direction counts, so a long one must not weigh more
			length = math.Sqrt(kernels.SquaredNorm(r.Vector))
		}
		for i, x := range r.Vector {
			total.Sum[i] += float64(x) / length
		}
		total.Found = append(total.Found, r.ID)
		return nil
	})
	return total, err
}}
