package benchkit

import (
	"context"
	"runtime"
	"slices"
	"sort"
	"strconv"
	"sync"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/kernels"
)

// TruthDepth is how many neighbours a scan finds, and so the largest k that can be scored.
const TruthDepth = 100

// Truth is a query's nearest rows, in order.
type Truth struct {
	Rows []int32
	// Distances may be nil, as in a set's file. Ties are then unknown, and count as misses.
	Distances []float64
}

// Add appends a row that is no nearer than the others.
func (t *Truth) Add(row int32, distance float64) {
	t.Rows, t.Distances = append(t.Rows, row), append(t.Distances, distance)
}

// Nearest returns the k nearest rows, and any that tie with the last of those.
func (t Truth) Nearest(k int) []int32 {
	n := min(k, len(t.Rows))
	for n < len(t.Distances) && t.Distances[n] == t.Distances[n-1] {
		n++
	}
	return t.Rows[:n]
}

// RowNumber returns the row that an id names, or -1 if it names none.
func RowNumber(id string) int32 {
	n, err := strconv.ParseInt(id, 10, 32)
	if err != nil {
		return -1
	}
	return int32(n)
}

// Score adds up the recall of some searches.
type Score struct {
	right, wanted int
	// Short counts the searches that had fewer hits than they could.
	Short int
}

// Add scores a search for k rows. A repeated hit counts once, and hits after the kth do not count.
func (s *Score) Add(truth Truth, k int, found []int32) {
	wanted := min(k, len(truth.Rows))
	s.wanted += wanted
	if len(found) < wanted {
		s.Short++
	}
	for _, row := range truth.Nearest(k) {
		if slices.Contains(found[:min(k, len(found))], row) {
			s.right++
		}
	}
}

// Recall is the share of the wanted rows that were found.
func (s Score) Recall() float64 { return float64(s.right) / float64(max(s.wanted, 1)) }

// Scan finds each query's nearest rows in float64, on all cores and with no part of the index. Passes, which may be
// nil, says which rows count for a query.
func Scan(ctx context.Context, schema index.Schema, rows index.Table, queries [][]float32, passes func(query, row int) bool) ([]Truth, error) {
	// A block of this many values stays in the cache while all the queries are measured against it.
	const blockValues = 1 << 15
	step, threads := max(blockValues/schema.Dim, 1), runtime.GOMAXPROCS(0)
	truth := make([]Truth, len(queries))
	var scans sync.WaitGroup
	for thread := range threads {
		scans.Go(func() {
			var block []float32
			buf, distances := make([]float32, schema.Dim), make([]float64, step)
			for first := 0; first < rows.Len() && ctx.Err() == nil; first += step {
				count := min(step, rows.Len()-first)
				block = block[:0]
				for at := range count {
					block = append(block, rows.Vector(first+at, buf)...)
				}
				for q := thread; q < len(queries); q += threads {
					kernels.Exact(kernels.Metric(schema.Metric), queries[q], block, nil, distances[:count])
					for at, d := range distances[:count] {
						if truth[q].admits(d) && (passes == nil || passes(q, first+at)) {
							truth[q].insert(int32(first+at), d)
						}
					}
				}
			}
		})
	}
	scans.Wait()
	return truth, ctx.Err()
}

func (t *Truth) admits(distance float64) bool {
	return len(t.Rows) < TruthDepth || distance <= t.Distances[TruthDepth-1]
}

func (t *Truth) insert(row int32, distance float64) {
	at := sort.Search(len(t.Distances), func(i int) bool { return t.Distances[i] > distance })
	t.Rows, t.Distances = slices.Insert(t.Rows, at, row), slices.Insert(t.Distances, at, distance)
	t.Rows = t.Nearest(TruthDepth)
	t.Distances = t.Distances[:len(t.Rows)]
}
