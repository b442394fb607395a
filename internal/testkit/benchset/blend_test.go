package benchset

import (
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

func TestBlendRadiiEqualAScans(t *testing.T) {
	const dim, k = 48, 10
	source := synth.New(dim, 1)
	blend, queries := NewBlend(source.Take(300)), source.Take(20)
	for _, count := range []int{k, 5000} {
		rows := make([]index.Row, count)
		for i := range rows {
			rows[i] = index.Row{ID: strconv.Itoa(i), Vector: blend.Row(i, make([]float32, dim))}
		}
		for q, got := range blend.Radii(count, queries, k) {
			if want := oracle.Nearest(index.Cosine, rows, queries[q], k)[k-1].Distance; got != want {
				t.Errorf("%d rows, query %d: the radius is %v, want %v", count, q, got, want)
			}
		}
	}
}
