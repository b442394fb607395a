// Command groups measures grouped and paged searches in process, on one thread:
//
//	go run ./bench/groups [-field doc] DIR
//
// DIR is a data set with rows.jsonl, which has each row's fields on a line.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

// turns is how often each of two things is timed, alternately.
const turns = 7

func main() {
	field := flag.String("field", "doc", "the field to group by")
	queries := flag.Int("queries", 500, "use only the first `N` queries")
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("usage: groups [flags] DIR")
	}
	if err := run(context.Background(), flag.Arg(0), *field, *queries); err != nil {
		log.Fatal(err)
	}
}

func readRows(dir string) (rows index.Rows, _ error) {
	vectors, err := benchset.Vectors(dir, "base.fvecs", 0)
	if err != nil {
		return nil, err
	}
	text, err := os.ReadFile(filepath.Join(dir, "rows.jsonl"))
	lines := json.NewDecoder(bytes.NewReader(text))
	for i := 0; i < len(vectors) && err == nil; i++ {
		row := index.Row{ID: strconv.Itoa(i), Vector: vectors[i]}
		err = lines.Decode(&row.Fields)
		delete(row.Fields, "id")
		rows = append(rows, row)
	}
	return rows, err
}

func indexOf(ctx context.Context, dir string, rows index.Rows) (*index.Index, error) {
	metric, err := benchset.Metric(dir)
	if err != nil {
		return nil, err
	}
	schema := index.Schema{Dim: len(rows[0].Vector), Metric: metric}
	var file bytes.Buffer
	if err := build.Write(ctx, &file, schema, rows, build.Options{}); err != nil {
		return nil, err
	}
	snapshot, err := index.Load(file.Bytes())
	if err != nil {
		return nil, err
	}
	return index.New(schema, snapshot)
}

// A trial is one kind of search, made for each query.
type trial struct {
	name string
	// plan returns the search and its right answer, given the query's nearest rows in order.
	plan func(nearest []index.Hit) (index.Query, []index.Hit)

	searches []index.Query
	// plain asks for as many rows as lie up to the last of the right answer.
	plain []index.Query
	want  [][]index.Hit
}

func run(ctx context.Context, dir, field string, n int) error {
	rows, err := readRows(dir)
	if err != nil {
		return err
	}
	queries, err := benchset.Vectors(dir, "query.fvecs", n)
	if err != nil {
		return err
	}
	x, err := indexOf(ctx, dir, rows)
	if err != nil {
		return err
	}
	grouped := func(k, size int) *trial {
		q := index.Query{K: k, GroupBy: field, GroupSize: size}
		return &trial{name: fmt.Sprintf("%d groups of %d", k, size), plan: func(nearest []index.Hit) (index.Query, []index.Hit) {
			return q, oracle.Grouped(nearest, rows, q)
		}}
	}
	paged := func(page int) *trial {
		skipped := (page - 1) * index.DefaultK
		return &trial{name: fmt.Sprint("page ", page), plan: func(nearest []index.Hit) (index.Query, []index.Hit) {
			return index.Query{PageAfter: new(nearest[skipped-1])}, slices.Clone(nearest[skipped:][:index.DefaultK])
		}}
	}
	trials := []*trial{grouped(10, 1), grouped(3, 1), grouped(50, 1), grouped(10, 3), paged(2), paged(10)}
	for _, query := range queries {
		nearest, err := x.Search(ctx, query, index.Query{K: index.MaxK, Exact: true})
		if err != nil {
			return err
		}
		for _, t := range trials {
			q, want := t.plan(nearest)
			depth := 1 + slices.IndexFunc(nearest, func(hit index.Hit) bool { return hit.ID == want[len(want)-1].ID })
			t.searches, t.plain, t.want = append(t.searches, q), append(t.plain, index.Query{K: depth}), append(t.want, want)
		}
	}
	fmt.Printf("%-16s recall  rows read  µs     time over a plain search's\n", "")
	for _, t := range trials {
		if err := t.report(ctx, x, queries); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) report(ctx context.Context, x *index.Index, queries [][]float32) (err error) {
	hits := make([][]index.Hit, len(queries))
	timed := func(searches []index.Query) float64 {
		start := time.Now()
		for i := 0; i < len(queries) && err == nil; i++ {
			hits[i], err = x.Search(ctx, queries[i], searches[i])
		}
		return time.Since(start).Seconds()
	}
	var times, ratios []float64
	for range turns {
		plain, own := timed(t.plain), timed(t.searches)
		times, ratios = append(times, own), append(ratios, own/plain)
	}
	var found, wanted, depth float64
	for i, want := range t.want {
		for _, w := range want {
			if slices.ContainsFunc(hits[i], func(hit index.Hit) bool { return hit.ID == w.ID }) {
				found++
			}
		}
		wanted, depth = wanted+float64(len(want)), depth+float64(t.plain[i].K)
	}
	n := float64(len(queries))
	slices.Sort(times)
	slices.Sort(ratios)
	fmt.Printf("%-16s %.3f   %-10.0f %-6.0f %.2f\n", t.name, found/wanted, depth/n, 1e6*times[turns/2]/n, ratios[turns/2])
	return err
}
