// Package benchset reads the data sets that bench/README.md describes, and has what the benchmarks
// share to store them and to judge searches of them.
package benchset

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
)

// Metric returns a set's metric.
func Metric(dir string) (index.Metric, error) {
	name, err := os.ReadFile(filepath.Join(dir, "metric"))
	if err != nil {
		return 0, err
	}
	return index.ParseMetric(strings.TrimSpace(string(name)))
}

// Vectors returns up to limit vectors from one of a set's files, or all if limit is zero. There is at least one.
func Vectors(dir, name string, limit int) ([][]float32, error) {
	r, err := arrowio.Open(filepath.Join(dir, name), arrowio.Options{})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	defer r.Close()
	var vectors [][]float32
	for limit == 0 || len(vectors) < limit {
		row, err := r.Next()
		if errors.Is(err, io.EOF) && len(vectors) > 0 {
			break
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		vectors = append(vectors, row.Vector)
	}
	return vectors, nil
}
