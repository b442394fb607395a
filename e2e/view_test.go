package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

// view asks one query worker about a collection, after every write so far, and judges its answers.
type view struct {
	t      *testing.T
	c      *subject
	client *client.Client

	filter any
	passes func(index.Row) bool
}

func (c *subject) view(t *testing.T, via *client.Client) *view {
	return &view{t: t, c: c, client: via, passes: func(index.Row) bool { return true }}
}

// where returns a view whose searches have a filter, given in JSON and in Go.
func (v view) where(filter string, passes func(index.Row) bool) *view {
	v.filter, v.passes = json.RawMessage(filter), passes
	return &v
}

func (v *view) status() *client.Status {
	v.t.Helper()
	status, err := v.client.Status(v.t.Context(), v.c.Name, v.c.written)
	must.OK(v.t, err)
	for _, problem := range status.Problems {
		var ids int
		if _, err := fmt.Sscanf(problem, "writes came in more than one partition for %d id", &ids); err != nil || ids > len(v.c.unordered) {
			v.t.Errorf("status reports a problem, where %d ids may be unordered: %s", len(v.c.unordered), problem)
		}
	}
	return status
}

// wantCounts checks the numbers of rows in the status, and returns it.
func (v *view) wantCounts() *client.Status {
	v.t.Helper()
	status, rows := v.status(), len(v.c.live)
	if without := rows - len(withVectors(maps.Values(v.c.live))); status.Rows != rows || status.RowsWithoutVector != without {
		v.t.Errorf("status has %d rows and %d without a vector, want %d and %d", status.Rows, status.RowsWithoutVector, rows, without)
	}
	return status
}

func (v *view) qualifying() []index.Row {
	return slices.DeleteFunc(withVectors(maps.Values(v.c.live)), func(r index.Row) bool { return !v.passes(r) })
}

func (v *view) ask(q client.Query) []client.Result {
	v.t.Helper()
	q.After, q.Filter = v.c.written, v.filter
	reply, err := v.client.Search(v.t.Context(), v.c.Name, q)
	must.OK(v.t, err)
	if len(reply.Results) != len(q.Vectors) {
		v.t.Fatalf("%d results for %d queries", len(reply.Results), len(q.Vectors))
	}
	return reply.Results
}

// search checks what every answer owes, however approximate: k distinct live rows if that many
// pass the filter, at their true distances, in order.
func (v *view) search(q client.Query) []client.Result {
	v.t.Helper()
	results, want := v.ask(q), min(q.K, len(v.qualifying()))
	for i, result := range results {
		if result.Error != nil || len(result.Hits) != want {
			v.t.Fatalf("query %d: %d hits and error %v, want %d hits", i, len(result.Hits), result.Error, want)
		}
		seen := map[string]bool{}
		for j, hit := range result.Hits {
			r, live := v.c.live[hit.ID]
			if !live || seen[hit.ID] || !v.passes(r) {
				v.t.Fatalf("query %d: hit %d is %q; live %v, repeated %v", i, j, hit.ID, live, seen[hit.ID])
			}
			seen[hit.ID] = true
			if d := oracle.Distance(v.c.Metric, q.Vectors[i], r.Vector); !(math.Abs(hit.Distance-d) <= v.tolerance(d, q.Vectors[i], r.Vector)) {
				v.t.Fatalf("query %d: %q is at %g, but the reply says %g", i, hit.ID, d, hit.Distance)
			}
			if j > 0 && index.CompareHits(index.Hit(result.Hits[j-1]), index.Hit(hit)) > 0 {
				v.t.Fatalf("query %d: %v comes before %v", i, result.Hits[j-1], hit)
			}
		}
	}
	return results
}

// tolerance allows for the rounding of a distance d between a and b. It follows the size of the
// distance, not of the vectors, so that cancellation in float32 does not pass.
func (v *view) tolerance(d float64, a, b []float32) float64 {
	const relative, cancelled = 1e-6, 1e-13
	switch v.c.Metric {
	case index.Cosine:
		return relative*math.Abs(d) + cancelled
	case index.Dot:
		return relative*math.Abs(d) + cancelled*math.Sqrt(oracle.Distance(index.Dot, a, a)*oracle.Distance(index.Dot, b, b))
	}
	return relative * d
}

// recall returns the share of the hits that are no farther than the true kth nearest row.
func (v *view) recall(q client.Query) float64 {
	v.t.Helper()
	rows, right, all := v.qualifying(), 0, 0
	for i, result := range v.search(q) {
		truth := oracle.Nearest(v.c.Metric, rows, q.Vectors[i], q.K)
		for _, hit := range result.Hits {
			all++
			if oracle.Distance(v.c.Metric, q.Vectors[i], v.c.live[hit.ID].Vector) <= truth[len(truth)-1].Distance {
				right++
			}
		}
	}
	return float64(right) / float64(all)
}

// wantRecall checks the default target, less what a small sample of queries may miss it by.
func (v *view) wantRecall(queries [][]float32) float64 {
	v.t.Helper()
	const target = 0.95
	// Misses bunch in hard queries, so count each query as about three hits' worth of evidence.
	floor := target - 0.01 - 2*math.Sqrt(target*(1-target)/float64(3*len(queries)))
	recall := v.recall(client.Query{Vectors: queries, K: 10})
	if !(recall >= floor) {
		v.t.Errorf("recall is %.3f, want at least %.3f", recall, floor)
	}
	return recall
}

// wantScan checks that a search returns just what the float64 scan does, in the same order.
func (v *view) wantScan(q client.Query) {
	v.t.Helper()
	rows := v.qualifying()
	for i, result := range v.search(q) {
		for j, want := range oracle.Nearest(v.c.Metric, rows, q.Vectors[i], q.K) {
			if got := result.Hits[j]; got.ID != want.ID {
				v.t.Fatalf("query %d, exact %v: hit %d is %v, want %v", i, q.Exact, j, got, want)
			}
		}
	}
}

// wantNearest checks that exact and default searches both return the true k nearest.
func (v *view) wantNearest(k int, queries ...[]float32) {
	v.t.Helper()
	v.wantScan(client.Query{Vectors: queries, K: k, Exact: true})
	v.wantScan(client.Query{Vectors: queries, K: k})
}

// wantRows checks that get returns each id's live row, or says that it is missing.
func (v *view) wantRows(ids ...string) {
	v.t.Helper()
	reply, err := v.client.Get(v.t.Context(), v.c.Name, client.Lookup{IDs: ids, After: v.c.written})
	must.OK(v.t, err)
	rows, missing := reply.Rows, reply.Missing
	for _, id := range ids {
		want, live := v.c.live[id]
		switch {
		case !live && len(missing) > 0 && missing[0] == id:
			missing = missing[1:]
		case live && len(rows) > 0 && rows[0].ID == id:
			if !slices.Equal(rows[0].Vector, want.Vector) || fieldsJSON(v.t, rows[0].Fields) != fieldsJSON(v.t, want.Fields) {
				v.t.Fatalf("get %q gave %v %v, want %v %v", id, rows[0].Vector, rows[0].Fields, want.Vector, want.Fields)
			}
			rows = rows[1:]
		default:
			v.t.Fatalf("get is wrong about %q, for which live is %v", id, live)
		}
	}
	if len(rows)+len(missing) > 0 {
		v.t.Fatalf("get also gave %v and missing %q", rows, missing)
	}
}

func fieldsJSON(t *testing.T, fields map[string]any) string {
	t.Helper()
	if len(fields) == 0 {
		return "{}"
	}
	text, err := json.Marshal(fields)
	must.OK(t, err)
	return negativeZero.ReplaceAllString(string(text), "0$1")
}

// A reply writes this as 0, which a filter takes it for too.
var negativeZero = regexp.MustCompile(`-0([,\]}])`)
