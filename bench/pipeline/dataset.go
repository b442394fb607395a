package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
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

func readDataset(dir string, rows, queries int) (*dataset, error) {
	d := &dataset{name: filepath.Base(dir), dir: dir, partial: rows > 0}
	metric, err := os.ReadFile(filepath.Join(dir, "metric"))
	if err != nil {
		return nil, err
	}
	if d.Metric, err = index.ParseMetric(strings.TrimSpace(string(metric))); err != nil {
		return nil, err
	}
	if d.rows, err = d.read("base.fvecs", rows); err != nil {
		return nil, err
	}
	if len(d.rows) < k {
		return nil, fmt.Errorf("%d rows are too few for k=%d", len(d.rows), k)
	}
	d.Dim = len(d.rows[0].Vector)
	if d.partial {
		queries = cmp.Or(queries, 500)
	}
	asked, err := d.read("query.fvecs", queries)
	for _, q := range asked {
		d.queries = append(d.queries, q.Vector)
	}
	return d, err
}

// read returns up to limit rows of a file, or all if limit is zero.
func (d *dataset) read(name string, limit int) ([]index.Row, error) {
	r, err := arrowio.Open(filepath.Join(d.dir, name), arrowio.Options{})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	defer r.Close()
	var rows []index.Row
	for limit == 0 || len(rows) < limit {
		row, err := r.Next()
		if errors.Is(err, io.EOF) && len(rows) > 0 {
			break
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		rows = append(rows, row)
	}
	return rows, nil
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
	truth, err := d.read("truth.ivecs", len(d.queries))
	if err != nil {
		return nil, err
	}
	for i, q := range d.queries {
		if i >= len(truth) || len(truth[i].Vector) < k || uint(truth[i].Vector[k-1]) >= uint(min(len(d.rows), mostRows)) {
			return nil, fmt.Errorf("truth.ivecs does not name %d of the first %d rows for query %d", k, min(len(d.rows), mostRows), i)
		}
		radii[i] = oracle.Distance(d.Metric, q, d.rows[int(truth[i].Vector[k-1])].Vector)
	}
	return radii, nil
}
