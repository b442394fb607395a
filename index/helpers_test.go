package index_test

import (
	"bytes"
	"math"
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

var metrics = []index.Metric{index.L2, index.Cosine, index.Dot, index.L1}

func numbered(vectors [][]float32) index.Rows {
	rows := make(index.Rows, len(vectors))
	for i, v := range vectors {
		rows[i] = index.Row{ID: strconv.Itoa(i), Vector: v, Fields: map[string]any{"n": int64(i)}}
	}
	return rows
}

func snapshotBytes(tb testing.TB, schema index.Schema, rows index.Table) []byte {
	tb.Helper()
	var buf bytes.Buffer
	if err := build.Write(tb.Context(), &buf, schema, rows, build.Options{}); err != nil {
		tb.Fatal(err)
	}
	return buf.Bytes()
}

// indexOf builds a snapshot of the first n rows, and puts the rest in its tail.
func indexOf(t *testing.T, schema index.Schema, rows index.Rows, n int) (*index.Index, index.Info) {
	t.Helper()
	s := must.Get(index.Load(snapshotBytes(t, schema, rows[:n])))
	x := must.Get(index.New(schema, s))
	if err := x.Apply(rows[n:]); err != nil {
		t.Fatal(err)
	}
	return x, s.Info()
}

// recall judges searches against a float64 scan of rows. It fails the test on a wrong distance, a wrong
// order, a repeated id or too few hits.
func recall(t *testing.T, x *index.Index, m index.Metric, rows index.Rows, queries [][]float32, q index.Query) float64 {
	t.Helper()
	byID := make(map[string][]float32, len(rows))
	for _, r := range rows {
		byID[r.ID] = r.Vector
	}
	found, k, dists := 0, min(q.K, len(rows)), make([]float64, len(rows))
	for _, v := range queries {
		for i, r := range rows {
			dists[i] = oracle.Distance(m, v, r.Vector)
		}
		slices.Sort(dists)
		hits, seen := must.Get(x.Search(t.Context(), v, q)), map[string]bool{}
		if len(hits) != k || !slices.IsSortedFunc(hits, index.CompareHits) {
			t.Fatalf("got %d hits, want %d in order: %v", len(hits), k, hits)
		}
		for _, h := range hits {
			if byID[h.ID] == nil || seen[h.ID] {
				t.Fatalf("hit %q is repeated, or does not qualify", h.ID)
			}
			seen[h.ID] = true
			want := oracle.Distance(m, v, byID[h.ID])
			if diff := math.Abs(h.Distance - want); diff > 1e-9*math.Abs(want) && (m != index.Cosine || diff > 1e-14) {
				t.Fatalf("hit %q is at %g, want %g", h.ID, h.Distance, want)
			}
			if want <= dists[k-1] {
				found++
			}
		}
	}
	return float64(found) / float64(k*len(queries))
}

func exactHits(t *testing.T, x *index.Index, queries [][]float32, q index.Query) (truth [][]index.Hit) {
	q.Exact = true
	for _, v := range queries {
		truth = append(truth, must.Get(x.Search(t.Context(), v, q)))
	}
	return truth
}
