//go:build !race

package e2e

import (
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
)

func TestFiltersFillKAtTheRecallAskedFor(t *testing.T) {
	t.Parallel()
	const size = 6000
	c, source := newSubject(t, 6, index.L2, 2), synth.New(6, 6)
	rows, queries := numbered("", source.Take(size)), source.Take(40)
	start := time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)
	for i, r := range rows {
		rows[i].Fields = map[string]any{
			"n": i, "x": float64(r.Vector[0]), "at": start.Add(time.Duration(i) * time.Hour),
			"tags": []string{"all", strconv.Itoa(i % 10)},
		}
		if i%100 == 0 {
			rows[i].Fields["rare"] = true
		}
	}
	c.putInTwo(rows, size-2*probedRows)
	// Rows of the snapshot must be judged by their new fields, or by none.
	var bare []index.Row
	for i := 0; i < 1000; i += 5 {
		bare = append(bare, row(rows[i].ID, rows[i].Vector...))
	}
	c.put(bare...)
	n := func(test func(n int) bool) func(index.Row) bool {
		return func(r index.Row) bool { n, ok := r.Fields["n"].(int); return ok && test(n) }
	}
	c.inEveryState(func(v *view) {
		for filter, passes := range map[string]func(index.Row) bool{
			`{"tags": {"$in": ["0", "2", "4", "6", "8"]}}`: n(func(n int) bool { return n%2 == 0 }),
			`{"tags": "5"}`:                           n(func(n int) bool { return n%10 == 5 }),
			`{"rare": true}`:                          n(func(n int) bool { return n%100 == 0 }),
			`{"n": {"$in": [5, 7, 5999]}}`:            n(func(n int) bool { return n == 7 || n == 5999 }),
			`{"at": {"$lt": "2024-01-02T00:00:00Z"}}`: n(func(n int) bool { return n < 24 }),
			`{"n": {"$exists": false}}`:               func(r index.Row) bool { return r.Fields == nil },
			// These follow position, so for most queries every match is far away.
			`{"x": {"$gt": 0}}`:                 func(r index.Row) bool { return r.Fields != nil && r.Vector[0] > 0 },
			`{"x": {"$lt": -1}, "tags": "all"}`: func(r index.Row) bool { return r.Fields != nil && r.Vector[0] < -1 },
		} {
			v.t.Log(filter)
			v.where(filter, passes).wantRecall(queries)
			v.where(filter, passes).wantScan(client.Query{Vectors: queries[:3], K: 10, Exact: true})
		}
		v.where(`{"n": {"$lt": 10}, "x": "text"}`, func(index.Row) bool { return false }).wantNearest(10, queries[0])
	})
}

func TestFieldsComeBackAsWritten(t *testing.T) {
	t.Parallel()
	bareAndPadded(t, 2, index.L2, 1, func(c *subject) {
		rows := []index.Row{row("full", 0, 0), row("other types", 1, 0), row("none", 2, 0)}
		rows[0].Fields = map[string]any{
			"big": uint64(math.MaxUint64), "low": int64(math.MinInt64), "float": 0.1, "flag": false, "empty": "",
			"text": "\"é\"\n\x00<", "list": []string{"b", "", "b"}, "no members": []string{},
			"time": time.Date(1969, 12, 31, 23, 59, 59, 123456789, time.UTC),
		}
		rows[1].Fields = map[string]any{"big": "text", "text": 1 << 53, "list": "b"}
		c.put(rows...)
		c.inEveryState(func(v *view) {
			v.wantRows("full", "absent", "other types", "none")
			names, origin := []string{"big", "list", "absent"}, [][]float32{{0, 0}}
			for i, hit := range v.search(client.Query{Vectors: origin, K: 3, Fields: names})[0].Hits {
				want := map[string]any{}
				for name, value := range rows[i].Fields {
					if slices.Contains(names, name) {
						want[name] = value
					}
				}
				if fieldsJSON(v.t, hit.Fields) != fieldsJSON(v.t, want) {
					v.t.Errorf("hit %q has fields %v, want %v", hit.ID, hit.Fields, want)
				}
			}
			isFull := func(r index.Row) bool { return r.ID == "full" }
			v.where(`{"big": 18446744073709551615}`, isFull).wantNearest(10, origin...)
			v.where(`{"time": "1970-01-01T00:59:59.123456789+01:00"}`, isFull).wantNearest(10, origin...)
			v.where(`{"list": "b"}`, func(r index.Row) bool { return r.Fields != nil }).wantNearest(10, origin...)

			limit := 1.0
			if hits := v.ask(client.Query{Vectors: origin, MaxDistance: &limit})[0].Hits; len(hits) != 2 || hits[1].Distance != limit {
				v.t.Errorf("within distance %g: got %v, want the first two rows", limit, hits)
			}
		})
	})
}
