package index_test

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestABatchGivesWhatItsSearchesGiveAlone(t *testing.T) {
	t.Parallel()
	s := newSpread(t, 3000)
	walked := false
	for round := range 12 {
		vectors := make([][]float32, []int{0, 1, 3, 40}[round%4])
		for i := range vectors {
			vectors[i] = s.vector()
		}
		q := index.Query{K: 1 + s.IntN(12), Threads: s.IntN(4), Fields: []string{"serial"}, ReturnVectors: true}
		text := "no filter"
		switch round / 4 {
		case 1:
			q.Filter, text, _ = s.filter()
		case 2:
			q.GroupBy, q.GroupSize = "number", 2
		}
		for name, shards := range s.ways {
			var alone, together index.Trace
			want, got := [][]index.Hit{}, make([][]index.Hit, len(vectors))
			q.Trace = &alone
			for _, v := range vectors {
				want = append(want, collect(t, shards.Search(t.Context(), v, q)))
			}
			q.Trace = &together
			must.OK(t, q.Spread(len(vectors), func(i int, q index.Query) error {
				got[i] = collect(t, shards.Search(t.Context(), vectors[i], q))
				return nil
			}))
			same := func(a, b []index.Hit) bool { return len(a)+len(b) == 0 || reflect.DeepEqual(a, b) }
			if !slices.EqualFunc(got, want, same) || together != alone {
				t.Fatalf("%s, %s, %+v: got %v and %+v, want %v and %+v", name, text, q, got, together, want, alone)
			}
			if len(shards) == 1 && !slices.EqualFunc(must.Get(shards[0].SearchMany(t.Context(), vectors, q)), want, same) {
				t.Fatalf("%s, %s, %+v: the index's own batch differs", name, text, q)
			}
			walked = walked || together.Beam > 0
		}
	}
	if !walked {
		t.Error("no batch walked a graph")
	}
}

func TestABatchNamesWhatFailed(t *testing.T) {
	x, _ := indexOf(t, index.Schema{Dim: 1}, numbered([][]float32{{1}, {2}}), 0)
	vectors := slices.Repeat([][]float32{{2}}, 30)
	vectors[7], vectors[20] = nil, []float32{1, 2}
	if _, err := x.SearchMany(t.Context(), vectors, index.Query{}); err == nil || !strings.Contains(err.Error(), "query 7: vector has 0 dimensions") {
		t.Errorf("got %v", err)
	}
	if _, err := x.SearchMany(t.Context(), vectors[:1], index.Query{Threads: -1}); err == nil || !strings.Contains(err.Error(), "threads") {
		t.Errorf("got %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := x.SearchMany(ctx, vectors[:5], index.Query{})
	must.Be(t, err, context.Canceled)
}

// failing is a context with a bug, which one search of a batch meets.
type failing struct {
	context.Context
	calls *atomic.Int64
}

func (f failing) Err() error {
	if f.calls.Add(-1) == 0 {
		panic("a bug")
	}
	return nil
}

func TestAPanicInABatchReachesItsCaller(t *testing.T) {
	x, _ := indexOf(t, index.Schema{Dim: 1}, numbered([][]float32{{1}, {2}}), 0)
	vectors := slices.Repeat([][]float32{{2}}, 2000)
	for at := int64(1); at < 2000; at += 97 {
		func() {
			defer func() {
				if p := recover(); !strings.Contains(fmt.Sprint(p), "a bug") {
					t.Errorf("recovered %v", p)
				}
			}()
			ctx := failing{t.Context(), new(atomic.Int64)}
			ctx.calls.Store(at)
			_, _ = x.SearchMany(ctx, vectors, index.Query{Threads: 4})
		}()
	}
}
