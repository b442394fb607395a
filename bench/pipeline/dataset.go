package main

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

const k = 10

type dataset struct {
	index.Schema
	name    string
	dir     string
	rows    []index.Row // ids are row numbers
	queries [][]float32
	partial bool // rows are only the start of the file, so its truth does not apply
}

func readDataset(dir string, rows, queries int) (d *dataset, err error) {
	if min(rows, queries) < 0 {
		return nil, errors.New("-rows and -queries cannot be negative")
	}
	d = &dataset{name: filepath.Base(dir), dir: dir, partial: rows > 0}
	if d.Metric, err = benchset.Metric(dir); err != nil {
		return nil, err
	}
	vectors, err := benchset.Vectors(dir, "base.fvecs", rows)
	if err != nil {
		return nil, err
	}
	if len(vectors) < k {
		return nil, fmt.Errorf("%d rows are too few for k=%d", len(vectors), k)
	}
	for i, v := range vectors {
		d.rows = append(d.rows, index.Row{ID: strconv.Itoa(i), Vector: v})
	}
	d.Dim = len(vectors[0])
	if d.partial {
		queries = cmp.Or(queries, 500)
	}
	d.queries, err = benchset.Vectors(dir, "query.fvecs", queries)
	return d, err
}

// truth returns what judges searches for the set's queries.
func (d *dataset) truth() (*truth, error) {
	radii, err := d.radii()
	vector := func(row int) []float32 { return d.rows[row].Vector }
	return &truth{metric: d.Metric, queries: d.queries, radii: radii, rows: len(d.rows), vector: vector}, err
}

// radii returns how far each query's kth nearest row is. A hit no farther than that is right,
// whichever way ties fall.
func (d *dataset) radii() ([]float64, error) {
	radii := make([]float64, len(d.queries))
	if d.partial {
		for i, q := range d.queries {
			radii[i] = oracle.Nearest(d.Metric, d.rows, q, k)[k-1].Distance
		}
		return radii, nil
	}
	// The row numbers come as float32, which holds them exactly up to this many.
	const mostRows = 1 << 24
	truth, err := benchset.Vectors(d.dir, "truth.ivecs", len(d.queries))
	if err != nil {
		return nil, err
	}
	for i, q := range d.queries {
		if i >= len(truth) || len(truth[i]) < k || uint(truth[i][k-1]) >= uint(min(len(d.rows), mostRows)) {
			return nil, fmt.Errorf("truth.ivecs does not name %d of the first %d rows for query %d", k, min(len(d.rows), mostRows), i)
		}
		radii[i] = oracle.Distance(d.Metric, q, d.rows[int(truth[i][k-1])].Vector)
	}
	return radii, nil
}
