package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

// testCase is some rows, and the kinds of query that are put to them.
type testCase struct {
	name string
	index.Schema
	rows []index.Row // ids are row numbers
	// field is what filters test, and values holds each row's.
	field  string
	values []string
	kinds  []*kind
}

// kind is queries that are alike. A worker settles on some, and is measured on the others.
type kind struct {
	name         string
	seen, unseen []query
}

type query struct {
	vector []float32
	passes []string // the values of the field that the filter passes; nil without one
	// radii is the distance of each of the nearest rows. Only unseen queries have it.
	radii []float64
}

// queriesOfEachKind is split evenly between seen and unseen.
const queriesOfEachKind = 2000

// add adds a kind. Filter, which may be nil, gives each query the values that it passes.
func (c *testCase) add(name string, vectors [][]float32, filter func(i int) []string) {
	queries := make([]query, min(len(vectors), queriesOfEachKind))
	for i := range queries {
		queries[i].vector = vectors[i]
		if filter != nil {
			queries[i].passes = filter(i)
		}
	}
	c.kinds = append(c.kinds, &kind{name, queries[:len(queries)/2], queries[len(queries)/2:]})
}

func newCase(name string, metric index.Metric, vectors [][]float32) *testCase {
	c := &testCase{name: name, Schema: index.Schema{Dim: len(vectors[0]), Metric: metric}}
	for i, v := range vectors {
		c.rows = append(c.rows, index.Row{ID: strconv.Itoa(i), Vector: v})
	}
	return c
}

func (c *testCase) setField(field string, values []string) {
	c.field, c.values = field, values
	for i, value := range values {
		c.rows[i].Fields = map[string]any{field: value}
	}
}

func loadCase(name string, means bool) (*testCase, error) {
	if generate := generated[name]; generate != nil {
		return generate(name), nil
	}
	return readCase(strings.Split(name, ","), means)
}

// readCase reads a data set. The folders after the first have other queries for the same rows.
func readCase(dirs []string, means bool) (*testCase, error) {
	metric, err := benchset.Metric(dirs[0])
	if err != nil {
		return nil, err
	}
	rows, err := benchset.Vectors(dirs[0], "base.fvecs", 0)
	if err != nil {
		return nil, err
	}
	c := newCase(filepath.Base(dirs[0]), metric, rows)
	for _, dir := range dirs {
		queries, err := benchset.Vectors(dir, "query.fvecs", queriesOfEachKind)
		if err != nil {
			return nil, err
		}
		c.add(filepath.Base(dir), queries, nil)
	}
	if means {
		c.add("means of 3", synth.Blends(rows, queriesOfEachKind, 3, 1), nil)
	}
	return c, c.addFilters(dirs[0])
}

// addFilters adds the first kind again under filters on the set's topic or folder, if it has one. Every
// other filter passes one value, and the rest pass a random half of the values.
func (c *testCase) addFilters(dir string) error {
	text, err := os.ReadFile(filepath.Join(dir, "rows.jsonl"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var field string
	var values []string
	for line := range bytes.Lines(text) {
		var row struct {
			Topic  json.Number
			Folder string
		}
		if err := json.Unmarshal(line, &row); err != nil {
			return fmt.Errorf("rows.jsonl: %w", err)
		}
		field = "folder"
		if row.Topic != "" {
			field = "topic"
		}
		values = append(values, string(row.Topic)+row.Folder)
	}
	if len(values) != len(c.rows) {
		return fmt.Errorf("rows.jsonl has %d lines for %d rows", len(values), len(c.rows))
	}
	c.setField(field, values)
	rng, distinct := rand.New(rand.NewPCG(1, 1)), slices.Compact(slices.Sorted(slices.Values(values)))
	var vectors [][]float32
	for _, q := range slices.Concat(c.kinds[0].seen, c.kinds[0].unseen) {
		vectors = append(vectors, q.vector)
	}
	c.add("filter on "+field, vectors, func(i int) []string {
		if i%2 == 0 {
			return []string{values[rng.IntN(len(values))]}
		}
		rng.Shuffle(len(distinct), func(a, b int) { distinct[a], distinct[b] = distinct[b], distinct[a] })
		return slices.Clone(distinct[:(len(distinct)+1)/2])
	})
	return nil
}

var generated = map[string]func(name string) *testCase{
	"chunks-10":  chunked(3000, 10, 0.3),
	"chunks-20":  chunked(1500, 20, 0.5),
	"chunks-50":  chunked(600, 50, 0.3),
	"chunks-200": chunked(150, 200, 0.3),
	"wide":       wide,
	"tenants":    tenants,
}

func generatedNames() []string { return slices.Sorted(maps.Keys(generated)) }

// chunked asks for chunks of documents that are not stored.
func chunked(documents, each int, noise float64) func(string) *testCase {
	return func(name string) *testCase {
		corpus := synth.NewCorpus(128, 1)
		c := newCase(name, index.Cosine, corpus.Chunks(documents, each, noise))
		c.add("new documents", corpus.Chunks(queriesOfEachKind, 1, noise), nil)
		return c
	}
}

// wide asks for the means of rows.
func wide(name string) *testCase {
	rows := synth.NewCorpus(512, 2).Chunks(20000, 1, 0.3)
	c := newCase(name, index.Cosine, rows)
	for _, size := range []int{5, 20} {
		c.add(fmt.Sprint("means of ", size), synth.Blends(rows, queriesOfEachKind, size, 1), nil)
	}
	return c
}

// tenants gives each tenant topics of its own, and asks for the sum of two tenants' queries.
func tenants(name string) *testCase {
	const count, rowsEach = 30, 1000
	var corpora []*synth.Corpus
	var rows, sums [][]float32
	var owners []string
	for t := range count {
		corpora = append(corpora, synth.NewCorpus(128, uint64(10+t)))
		rows = append(rows, corpora[t].Chunks(rowsEach, 1, 0.3)...)
		owners = append(owners, slices.Repeat([]string{strconv.Itoa(t)}, rowsEach)...)
	}
	pair := func(i int) (a, b int) { return i % count, (i + 1 + i/count%(count-1)) % count }
	for i := range queriesOfEachKind {
		a, b := pair(i)
		sums = append(sums, synth.Mean(corpora[a].Document(), corpora[b].Document()))
	}
	c := newCase(name, index.Cosine, rows)
	c.setField("tenant", owners)
	c.add("sums of two", sums, nil)
	c.add("filter on both", sums, func(i int) []string {
		a, b := pair(i)
		return []string{strconv.Itoa(a), strconv.Itoa(b)}
	})
	return c
}
