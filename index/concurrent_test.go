package index_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// midway is a context that calls a function whenever it is asked after the first time, which is when a search begins.
type midway struct {
	context.Context
	asked int
	then  func() error
}

func (c *midway) Err() error {
	c.asked++
	if c.asked == 1 {
		return nil
	}
	return c.then()
}

func TestNothingWaitsForASearchThatIsUnderWay(t *testing.T) {
	rows := numbered(synth.New(4, 1).Take(7000))
	x, _ := indexOf(t, index.Schema{Dim: 4}, rows, 1500)
	v, slow := rows[6999].Vector, index.Query{Exact: true, K: 50, Fields: []string{"n"}}
	want := must.Get(x.Search(t.Context(), v, slow))
	// These run inside the slow search, so they would wait for ever for any lock that it held.
	meanwhile := sync.OnceValue(func() error {
		var deletes []index.Row
		for _, r := range rows[1:] { // so many that the tail is compacted
			deletes = append(deletes, index.Row{ID: r.ID, Kind: index.Delete})
		}
		must.OK(t, x.Apply(deletes))
		_, found, _ := x.Lookup("6999")
		if hits := must.Get(x.Search(t.Context(), v, index.Query{})); found || len(hits) != 1 {
			t.Errorf("after the deletes, found %t and the hits %v", found, hits)
		}
		return nil
	})
	got := must.Get(x.Search(&midway{Context: t.Context(), then: meanwhile}, v, slow))
	if x.Stats().Rows != 1 || !reflect.DeepEqual(got, want) {
		t.Errorf("with %+v, the slow search gave %v, want the rows of its start, %v", x.Stats(), got, want)
	}
}

func TestAReplacedRowIsSeenExactlyOnce(t *testing.T) {
	const moving = 20
	rows := numbered(synth.New(4, 1).Take(2400))
	x, _ := indexOf(t, index.Schema{Dim: 4}, rows, 1500)
	filter := must.Get(index.ParseFilter(fmt.Appendf(nil, `{"n": {"$lt": %d}}`, moving)))
	var done atomic.Bool
	var readers sync.WaitGroup
	for range 2 {
		readers.Go(func() {
			for !done.Load() {
				hits := must.Get(x.Search(t.Context(), rows[0].Vector, index.Query{K: 2 * moving, Filter: filter}))
				ids := map[string]bool{}
				for _, h := range hits {
					ids[h.ID] = true
				}
				r, found, _ := x.Lookup("3")
				if len(hits) != moving || len(ids) != moving || !found || !slices.Equal(r.Vector, rows[3+r.Version.Offset].Vector) {
					t.Errorf("got the hits %v and the row %+v", hits, r)
					return
				}
			}
		})
	}
	for round := range 300 {
		batch := slices.Clone(rows[:moving])
		for i := range batch {
			batch[i].Vector, batch[i].Version.Offset = rows[i+round].Vector, int64(round)
		}
		must.OK(t, x.Apply(batch))
	}
	done.Store(true)
	readers.Wait()
}

func TestEverySearchCanBeCancelled(t *testing.T) {
	t.Parallel()
	rows := numbered(synth.New(4, 1).Take(5000))
	x, _ := indexOf(t, index.Schema{Dim: 4}, rows, len(rows))
	var ranges []string
	for i := range 20 {
		ranges = append(ranges, `{"n": {"$gt": `+strconv.Itoa(100*i)+`, "$lt": `+strconv.Itoa(100*i+3)+`}, "absent": null}`)
	}
	large := must.Get(index.ParseFilter([]byte(`{"$or": [` + strings.Join(ranges, ",") + `]}`)))
	for name, c := range map[string]struct {
		query  index.Query
		walked bool
	}{
		"a scan":                  {query: index.Query{Exact: true}},
		"a wide beam":             {query: index.Query{Beam: 600, K: 600}, walked: true},
		"the paper's climb":       {query: index.Query{Beam: 600, Expand: 1}, walked: true},
		"a beam too wide to walk": {query: index.Query{Beam: 4500}},
		"a large filter":          {query: index.Query{Filter: large}},
	} {
		_, err := x.Search(&midway{Context: t.Context(), then: func() error { return context.Canceled }}, rows[0].Vector, c.query)
		c.query.Trace = new(index.Trace)
		hits := must.Get(x.Search(t.Context(), rows[0].Vector, c.query))
		if walked := c.query.Trace.Beam > 0; !errors.Is(err, context.Canceled) || walked != c.walked || len(hits) < index.DefaultK {
			t.Errorf("%s gave %v when cancelled, and otherwise %d hits by %+v", name, err, len(hits), c.query.Trace)
		}
	}
}
