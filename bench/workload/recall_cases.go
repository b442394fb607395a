package workload

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/synth"
)

// testCase is some rows, and the kinds of query that are put to them.
type testCase struct {
	name   string
	schema index.Schema
	rows   index.Rows // ids are row numbers
	// late is how many of the last rows come in an update of their own, after the first build.
	late int
	// field is what filters test.
	field string
	// kinds starts with the easiest, which is most of a mixed load.
	kinds []*kind
}

// kind is queries that are alike.
type kind struct {
	name           string
	vectors        [][]float32
	queries        []query // what each vector is asked with
	truth          []benchkit.Truth
	grouped, paged bool
}

type query struct {
	like   []string    // ids to send in place of the vector, which is their mean
	passes []string    // the values of the field that the filter passes; nil without one
	after  *client.Hit // the last of the page before
}

// passes reports whether a row may be a hit of a query.
func (c *testCase) passes(q *query, row int) bool {
	r := &c.rows[row]
	return !slices.Contains(q.like, r.ID) && (q.passes == nil || slices.Contains(q.passes, r.Fields[c.field].(string)))
}

const (
	queriesOfEachKind = 1000
	// groupField is the same in every rowsPerGroup rows that follow each other, as the chunks of a document do.
	groupField, rowsPerGroup = "document", 8
)

// add adds a kind. Filter, which may be nil, gives each query the values that it passes.
func (c *testCase) add(name string, vectors [][]float32, filter func(i int) []string) *kind {
	k := &kind{name: name, vectors: vectors, queries: make([]query, len(vectors))}
	for i := 0; filter != nil && i < len(vectors); i++ {
		k.queries[i].passes = filter(i)
	}
	c.kinds = append(c.kinds, k)
	return k
}

// newCase returns a case whose first kind is its own rows.
func newCase(name string, metric index.Metric, vectors [][]float32) *testCase {
	c := &testCase{name: name, schema: index.Schema{Dim: len(vectors[0]), Metric: metric}}
	for i, v := range vectors {
		c.rows = append(c.rows, index.Row{ID: strconv.Itoa(i), Vector: v, Fields: map[string]any{groupField: int64(i / rowsPerGroup)}})
	}
	c.add("stored rows", synth.Blends(vectors, queriesOfEachKind, 1, 1), nil)
	return c
}

func (c *testCase) setField(field string, values []string) {
	c.field = field
	for i, value := range values {
		c.rows[i].Fields[field] = value
	}
}

func loadCase(name string, rowCount int) *testCase {
	if generate := generated[name]; generate != nil {
		return generate(name)
	}
	return readCase(strings.Split(name, ","), rowCount)
}

// readCase reads a data set. The folders after the first have other queries for the same rows.
func readCase(dirs []string, rowCount int) *testCase {
	var sets []*benchkit.Set
	for _, dir := range dirs {
		set := rig.Must(benchkit.Open(dir, rowCount, queriesOfEachKind))
		if len(set.Queries) < queriesOfEachKind {
			rig.Failf("%s has fewer than %d queries", dir, queriesOfEachKind)
		}
		sets = append(sets, set)
	}
	rows, own := sets[0].Base.All(), sets[0].Queries
	c := newCase(filepath.Base(dirs[0]), sets[0].Metric, rows)
	for i, set := range sets {
		c.add(filepath.Base(dirs[i]), set.Queries, nil)
	}
	for _, size := range []int{2, 3, 12} {
		c.add(fmt.Sprint("means of ", size), synth.Blends(rows, queriesOfEachKind, size, 2), nil)
	}
	c.addLike(3)
	c.add("groups", own, nil).grouped = true
	c.add("second pages", own, nil).paged = true
	c.addFilters(dirs[0], own)
	return c
}

// addLike adds searches by the ids of some random rows.
func (c *testCase) addLike(ids int) {
	like, rng := c.add(fmt.Sprintf("like %d ids", ids), make([][]float32, queriesOfEachKind), nil), rand.New(rand.NewPCG(1, 4))
	for i := range like.queries {
		q, parts := &like.queries[i], make([][]float32, ids)
		for p := range parts {
			row := c.rows[p+ids*rng.IntN(len(c.rows)/ids)] // so that none repeats
			q.like, parts[p] = append(q.like, row.ID), row.Vector
			if c.schema.Metric == index.Cosine {
				parts[p] = synth.Unit(slices.Clone(row.Vector))
			}
		}
		like.vectors[i] = synth.Mean(parts...)
	}
}

// addFilters adds some queries again under filters on the set's topic or folder, if it has one. Every
// other filter passes one value, and the rest pass a random half of the values.
func (c *testCase) addFilters(dir string, vectors [][]float32) {
	text, err := os.ReadFile(filepath.Join(dir, "rows.jsonl"))
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	rig.Check(err)
	var field string
	var values []string
	for line := range bytes.Lines(text) {
		var row struct {
			Topic  json.Number
			Folder string
		}
		if err := json.Unmarshal(line, &row); err != nil {
			rig.Failf("rows.jsonl: %w", err)
		}
		field = "folder"
		if row.Topic != "" {
			field = "topic"
		}
		values = append(values, string(row.Topic)+row.Folder)
	}
	if len(values) < len(c.rows) {
		rig.Failf("rows.jsonl has %d lines for %d rows", len(values), len(c.rows))
	}
	values = values[:len(c.rows)]
	c.setField(field, values)
	rng, distinct := rand.New(rand.NewPCG(1, 1)), slices.Compact(slices.Sorted(slices.Values(values)))
	c.add("filter on "+field, vectors, func(i int) []string {
		if i%2 == 0 {
			return []string{values[rng.IntN(len(values))]}
		}
		rng.Shuffle(len(distinct), func(a, b int) { distinct[a], distinct[b] = distinct[b], distinct[a] })
		return slices.Clone(distinct[:(len(distinct)+1)/2])
	})
}
