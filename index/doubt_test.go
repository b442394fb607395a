package index_test

import (
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestDoubtsComeAndGoWithWrites(t *testing.T) {
	type object = map[string]any
	vector, later := []float32{1}, 2*index.ClockSlack.Milliseconds()
	put := index.Row{Vector: vector, Fields: object{"text": "old", "n": int64(1)}}
	update := func(doubts index.Doubts, f object) index.Row {
		return index.Row{Kind: index.Update, Doubts: doubts, Fields: f}
	}
	in := func(partition int32, stamp int64, r index.Row) index.Row {
		r.Version = index.Version{Partition: partition, Stamp: stamp}
		return r
	}
	withheld, truncate := index.Row{Kind: index.Delete, Doubts: index.Withheld}, index.Row{Kind: index.Truncate}
	patch := index.Row{Kind: index.Patch, Fields: object{"n": 2}}
	deleteAny := index.Row{Kind: index.ConditionalDelete, Before: math.MaxInt64}
	unchanged := update(index.Incomplete, object{"text": index.Unchanged})
	half := strings.Repeat("x", index.MaxFieldBytes/2)

	for name, c := range map[string]struct {
		writes    []index.Row
		fields    object // nil if there is no row
		doubts    index.Doubts
		unapplied int64
	}{
		"an update with a row before it": {writes: []index.Row{put, unchanged}, fields: object{"text": "old"}},
		"an update without one":          {writes: []index.Row{update(index.Incomplete, object{"text": index.Unchanged, "n": 2})}, fields: object{"n": int64(2)}, doubts: index.Incomplete},
		"and another":                    {writes: []index.Row{unchanged, update(0, object{"n": 3})}, fields: object{"n": int64(3)}, doubts: index.Incomplete},
		"and then a whole row":           {writes: []index.Row{unchanged, put}, fields: put.Fields},
		"a null that may be a value":     {writes: []index.Row{put, update(0, object{"text": index.UnchangedOrNull})}, fields: object{"text": "old"}, doubts: index.UnsureNull},
		"a null that was one before":     {writes: []index.Row{put, update(0, object{"none": index.UnchangedOrNull, "n": 2})}, fields: object{"n": int64(2)}},
		"a null vector":                  {writes: []index.Row{put, update(index.UnsureNull, object{"n": 2})}, fields: object{"n": int64(2)}, doubts: index.UnsureNull},

		"a withheld row":      {writes: []index.Row{put, withheld}, doubts: index.Withheld},
		"and its patch":       {writes: []index.Row{put, withheld, patch}, doubts: index.Withheld, unapplied: 1},
		"and its put":         {writes: []index.Row{put, withheld, put}, fields: put.Fields},
		"and its delete":      {writes: []index.Row{put, withheld, {Kind: index.Delete}}},
		"and a truncation":    {writes: []index.Row{put, withheld, truncate}},
		"a patch too large":   {writes: []index.Row{{Vector: vector, Fields: object{"a": half}}, {Kind: index.Patch, Fields: object{"b": half}}}, fields: object{"a": half}, unapplied: 1},
		"an update too large": {writes: []index.Row{{Vector: vector, Fields: object{"a": half}}, update(0, object{"a": index.Unchanged, "b": half})}, doubts: index.Withheld},

		"two partitions":            {writes: []index.Row{put, in(1, 9, put)}, fields: put.Fields, doubts: index.Unordered},
		"a delete that loses":       {writes: []index.Row{in(1, 9, put), {Kind: index.Delete}}, fields: put.Fields, doubts: index.Unordered},
		"a patch in the other":      {writes: []index.Row{put, in(1, 9, patch)}, fields: put.Fields, doubts: index.Unordered, unapplied: 1},
		"and a later write":         {writes: []index.Row{put, in(1, 9, put), in(0, later, put)}, fields: put.Fields},
		"deletes in two":            {writes: []index.Row{{Kind: index.Delete}, in(1, 9, index.Row{Kind: index.Delete})}},
		"a client's delete, behind": {writes: []index.Row{in(1, later, put), {Kind: index.Delete}, in(1, later, deleteAny)}},

		"a truncation that comes late": {writes: []index.Row{in(1, 9, put), truncate}, fields: put.Fields},
		"a write that comes late":      {writes: []index.Row{in(1, 9, truncate), put}},
		"a tie with a truncation":      {writes: []index.Row{in(1, 9, put), in(2, 9, truncate)}, fields: put.Fields, doubts: index.Unordered},
		"a tie that has lost":          {writes: []index.Row{in(0, 9, put), in(1, 9, put), in(1, 9, truncate)}, doubts: index.Unordered},
		"or loses afterwards":          {writes: []index.Row{in(1, 9, put), in(1, 9, truncate), in(0, 9, put)}, doubts: index.Unordered},
		"the same tie the other way":   {writes: []index.Row{in(2, 9, truncate), in(1, 9, put)}, fields: put.Fields, doubts: index.Unordered},
	} {
		for _, builds := range []bool{false, true} {
			schema := index.Schema{Dim: 1}
			x := must.Get(index.New(schema, nil))
			for i, r := range c.writes {
				if r.Version.Offset, r.Version.Stamp = int64(i), max(r.Version.Stamp, 1); r.Kind != index.Truncate {
					r.ID = "a"
				}
				must.OK(t, x.Apply([]index.Row{r}))
				if builds {
					x = must.Get(index.New(schema, must.Get(index.Load(snapshotBytes(t, schema, x.Table())))))
				}
			}
			row, _, _ := x.Lookup("a")
			var want index.DoubtCounts
			for i := range want {
				if c.doubts>>i&1 != 0 {
					want[i] = index.Doubted{IDs: 1, Example: "a"}
				}
			}
			if stats := x.Stats(); !reflect.DeepEqual(row.Fields, c.fields) || stats.Doubts != want || stats.UnappliedPatches != c.unapplied {
				t.Errorf("%s, with builds %t: got %.200v and %+v", name, builds, row, stats)
			}
		}
	}
}
