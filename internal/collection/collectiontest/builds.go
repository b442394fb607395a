package collectiontest

import (
	"encoding/json"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// GraphRows is enough rows for a shard to get a graph, and so deltas, with some to spare for deletes.
const GraphRows = 1100

// Scattered returns rows with the ids from up to to. Their vectors are drawn from one small range, since a
// row outside the range of the earlier ones would turn a delta into a full build.
func Scattered(rng *rand.Rand, from, to int) []index.Row {
	var rows []index.Row
	for id := from; id < to; id++ {
		vector := make([]float32, Dim)
		for i := range vector {
			vector[i] = float32(10 + rng.IntN(80))
		}
		rows = append(rows, index.Row{ID: strconv.Itoa(id), Vector: vector, Fields: map[string]any{"x": float64(vector[0])}})
	}
	return rows
}

// Builds counts the kinds of file that builds have published, so that a test can show that it met each.
type Builds struct {
	Whole, Deltas, Merges int

	last *collection.Catalog
}

// Observe counts the serving parts that are new since the catalog that it was last given.
//
// A merge counts as one only if it leaves the part with fewer files. One that leaves as many looks just like
// the delta of a builder that began a version earlier.
func (b *Builds) Observe(cat *collection.Catalog) {
	last := b.last
	b.last = cat
	if last == nil || last.Version(cat.Serving) != nil {
		return
	}
	for shard := range cat.Shards {
		before, after := last.ServingPart(shard), cat.ServingPart(shard)
		switch {
		case after == nil || after.Same(before):
		case len(after.Earlier) == 0:
			b.Whole++
		case before != nil && len(after.Earlier) < len(before.Earlier) && after.Earlier[0] == before.Earlier[0]:
			b.Merges++
		default:
			b.Deltas++
		}
	}
}

// CatalogPath returns where the catalog is stored.
func (w *World) CatalogPath() string { return filepath.Join(w.Dir, "catalogs", Name+".json") }

// NewestFormat is the one that is written.
const NewestFormat = 3

// Format returns the format that the catalog is stored in.
func (w *World) Format() int {
	w.T.Helper()
	var envelope struct{ Format int }
	must.OK(w.T, json.Unmarshal(must.Get(os.ReadFile(w.CatalogPath())), &envelope))
	return envelope.Format
}
