package collection_test

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/cairn-search/cairn/index"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
)

// A variant is a store whose rows lead a build to one encoding. The rows are made again here to
// judge the store by, so nothing in this file may change what it makes. Their arithmetic is exact
// or rounded once, and so the same on every processor.
type variant struct {
	name   string
	schema index.Schema
	vector func(source *rand.PCG, dim int) []float32
	// rows counts the first message's rows. Those after the first distinct ones repeat their vectors.
	rows, distinct int
	rolledBack     bool

	// What the serving snapshot says of itself: the two ends of its encoding, and its settings.
	walk, originals string
	settings        []string
}

const (
	scanned = 60   // too few rows for a graph
	walked  = 1100 // enough for one, even after the deletes
	// A projection needs this many. Most repeat a vector, so they need no edges and compress well.
	projected = 8250
)

func schema(dim int, metric index.Metric) index.Schema { return index.Schema{Dim: dim, Metric: metric} }

var variants = []variant{
	{"scan-uint8", schema(3, index.Cosine), uniform(1, 255, 1), scanned, scanned, false, "scan", "uint8", nil},
	{"scan-int8", schema(3, index.Dot), uniform(-128, 127, 1), scanned, scanned, false, "scan", "int8", nil},
	{"scan-float16", schema(3, index.L1), uniform(-999, 999, 0.125), scanned, scanned, false, "scan", "float16", nil},
	{"rollback", schema(3, index.L2), uniform(-999, 999, 0.1), scanned, scanned, true, "scan", "float32", nil},

	{"bytes-uint8", schema(32, index.L2), repeated(uniform(0, 255, 1)), walked, walked, false, "8-bit codes,", "uint8", []string{"walk_on_originals"}},
	{"bytes-int8", schema(4, index.L1), uniform(-128, 127, 1), walked, walked, false, "8-bit codes,", "int8", nil},
	{"codes-cosine", schema(4, index.Cosine), uniform(-999, 999, 0.125), walked, walked, false, "8-bit codes,", "float16", []string{"rounded"}},
	{"codes-dot", schema(4, index.Dot), uniform(-999, 999, 0.1), walked, walked, false, "8-bit codes,", "float32", []string{"rounded"}},
	{"codes-dot-one-norm", schema(4, index.Dot), oneNorm, walked, walked, false, "8-bit codes,", "float32", []string{"rounded", "radius"}},
	{"float32-l2", schema(4, index.L2), farClusters, walked, walked, false, "float32,", "float32", []string{"walk_on_originals"}},
	{"float32-cosine", schema(4, index.Cosine), farClusters, walked, walked, false, "float32,", "float32", nil},
	{"projection", schema(129, index.L2), repeated(uniform(0, 255, 1)), projected, walked + 100, false, "8-bit codes of a 32-wide projection", "uint8", []string{"rounded"}},
}

// uniform draws whole numbers from low to high, and scales them.
func uniform(low, high int, scale float32) func(*rand.PCG, int) []float32 {
	return func(source *rand.PCG, dim int) []float32 {
		v := make([]float32, dim)
		for i := range v {
			v[i] = float32(low+int(source.Uint64()%uint64(high-low+1))) * scale
		}
		return v
	}
}

// repeated fills a wide vector with four values over and over, which a projection loses nothing of.
func repeated(draw func(*rand.PCG, int) []float32) func(*rand.PCG, int) []float32 {
	return func(source *rand.PCG, dim int) []float32 { return slices.Repeat(draw(source, 4), dim)[:dim] }
}

func oneNorm(source *rand.PCG, dim int) []float32 {
	v, squares := uniform(-999, 999, 1)(source, dim), 0
	for _, x := range v {
		squares += int(x) * int(x)
	}
	for i, x := range v {
		v[i] = float32(float64(x) / math.Sqrt(float64(squares)))
	}
	return v
}

// farClusters are so tight for their distance apart that a byte cannot tell their members apart.
func farClusters(source *rand.PCG, dim int) []float32 {
	v := uniform(0, 999, 1)(source, dim)
	v[source.Uint64()%uint64(dim)] += 500_000
	return v
}

// log returns the store's three messages. A build follows each of the first two.
func (v variant) log() [3][]index.Row {
	source := rand.NewPCG(1, 1)
	var log [3][]index.Row
	for i := range v.rows {
		row := variantRow(i, v.vector(source, v.schema.Dim))
		if i >= v.distinct {
			row.Vector = log[0][i%v.distinct].Vector
		}
		log[0] = append(log[0], row)
	}
	for message := range log {
		first := 10 * message
		for i := range 4 {
			log[message] = append(log[message],
				ct.Delete(variantID(first+i)),
				variantRow(first+4+i, v.vector(source, v.schema.Dim)),
				variantRow(v.rows+first+i, v.vector(source, v.schema.Dim)))
		}
	}
	return log
}

// variantID makes some ids too long to lie in a slot.
func variantID(i int) string {
	if i < scanned && i%3 == 0 {
		return "a longer id, nº " + strconv.Itoa(i)
	}
	return strconv.Itoa(i)
}

// variantRow gives fields to the same few rows in every store. So the small stores index them as
// common fields, and the large ones as rare.
func variantRow(i int, vector []float32) index.Row {
	row := index.Row{ID: variantID(i), Vector: vector}
	if i < scanned-5 {
		row.Fields = variantFields(i)
	}
	return row
}

func variantFields(i int) map[string]any {
	return map[string]any{
		"bool":  i%2 == 0,
		"int":   int64(i-30) << 40,
		"uint":  math.MaxUint64 - uint64(i%4),
		"float": float64(i) / 8,
		"text":  []string{"", "red", "grün"}[i%3],
		"time":  time.Date(1940+i, 5, 1, 14, 30, 0, i, time.UTC),
		"list":  []string{"a", "b", "a", "c"}[:1+i%4],
		"mixed": []any{int64(1), "1", true, 1.5}[i%4],
	}
}

var variantFieldNames = slices.Sorted(maps.Keys(variantFields(0)))

// variantFilters has a filter for each type of field, with its meaning in plain Go.
var variantFilters = map[string]func(f map[string]any) bool{
	`{"bool": false}`:                 func(f map[string]any) bool { return f["bool"] == false },
	`{"int": {"$lt": 0}}`:             func(f map[string]any) bool { return f != nil && f["int"].(int64) < 0 },
	`{"uint": 18446744073709551614}`:  func(f map[string]any) bool { return f["uint"] == uint64(math.MaxUint64-1) },
	`{"float": {"$gte": 5.125}}`:      func(f map[string]any) bool { return f != nil && f["float"].(float64) >= 5.125 },
	`{"text": {"$in": ["", "grün"]}}`: func(f map[string]any) bool { return f["text"] == "" || f["text"] == "grün" },
	`{"time": {"$lt": "1975-01-01"}}`: func(f map[string]any) bool { return f != nil && f["time"].(time.Time).Year() < 1975 },
	`{"list": "c"}`:                   func(f map[string]any) bool { return f != nil && slices.Contains(f["list"].([]string), "c") },
	`{"mixed": 1}`:                    func(f map[string]any) bool { return f["mixed"] == int64(1) },
	`{"mixed": {"$exists": false}}`:   func(f map[string]any) bool { return f == nil },
}
