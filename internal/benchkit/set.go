// Package benchkit has what `cairn bench` and the program in bench/ share: data sets, true neighbours, the scorer,
// timing and tables. In every benchmark, a row's id is its number.
package benchkit

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
)

// Vecs is an .fvecs or .ivecs file, in which each row is a length and that many 4-byte values.
type Vecs[T float32 | int32] struct {
	width  int
	values []T
}

func parseVecs[T float32 | int32](path string, data []byte) (Vecs[T], error) {
	if len(data) < 8 {
		return Vecs[T]{}, fmt.Errorf("%s holds no rows", path)
	}
	width := int(int32(binary.LittleEndian.Uint32(data)))
	if width < 1 || len(data)%(4*width+4) != 0 {
		return Vecs[T]{}, fmt.Errorf("%s is cut short, or is not rows of %d values", path, width)
	}
	return Vecs[T]{width, section.View[T](data)}, nil
}

// ReadVectors reads an .fvecs file into memory.
func ReadVectors(path string) ([][]float32, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	v, err := parseVecs[float32](path, data)
	return v.All(), err
}

// WriteVecs writes an .fvecs or .ivecs file.
func WriteVecs[T float32 | int32](path string, rows [][]T) error {
	var data []byte
	for _, row := range rows {
		data = binary.LittleEndian.AppendUint32(data, uint32(len(row)))
		data = append(data, section.Bytes(row)...)
	}
	return os.WriteFile(path, data, 0o644)
}

// Len counts the rows.
func (v Vecs[T]) Len() int { return len(v.values) / (v.width + 1) }

// At returns a row, which must not be changed.
func (v Vecs[T]) At(i int) []T { return v.values[i*(v.width+1)+1:][:v.width] }

// First returns the first n rows, or all if n is zero.
func (v Vecs[T]) First(n int) Vecs[T] {
	if n > 0 && n < v.Len() {
		v.values = v.values[:n*(v.width+1)]
	}
	return v
}

// All returns every row.
func (v Vecs[T]) All() [][]T {
	rows := make([][]T, v.Len())
	for i := range rows {
		rows[i] = v.At(i)
	}
	return rows
}

// Rows is an [index.Table] whose ids are row numbers. It holds no pointer for each row, which a measured build
// would pay the garbage collector to follow.
type Rows struct {
	Count    int
	VectorOf func(row int, buf []float32) []float32
	FieldsOf func(row int) map[string]any // may be nil
}

// Len implements [index.Table].
func (r Rows) Len() int { return r.Count }

// Vector implements [index.Table].
func (r Rows) Vector(i int, buf []float32) []float32 { return r.VectorOf(i, buf) }

// Row implements [index.Table].
func (r Rows) Row(i int) index.Row {
	row := index.Row{ID: strconv.Itoa(i)}
	if r.FieldsOf != nil {
		row.Fields = r.FieldsOf(i)
	}
	return row
}

// Set is a data set, as bench/README.md describes it. Its vectors are mapped, and last until Close.
type Set struct {
	index.Schema
	Base    Vecs[float32]
	Queries [][]float32

	truth  [][]int32 // nil if Base is only a part of the file
	mapped [][]byte
}

// Open opens the first rows and queries of the set in a folder. A count of zero means all.
func Open(dir string, rows, queries int) (*Set, error) {
	s := new(Set)
	if err := s.open(dir, rows, queries); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Set) open(dir string, rowCount, queryCount int) error {
	if min(rowCount, queryCount) < 0 {
		return errors.New("--queries and --rows cannot be negative")
	}
	base, baseErr := mapVecs[float32](s, dir, "base.fvecs", "_base.fvecs")
	queries, queryErr := mapVecs[float32](s, dir, "query.fvecs", "_query.fvecs")
	truth, truthErr := mapVecs[int32](s, dir, "truth.ivecs", "_groundtruth.ivecs")
	if err := errors.Join(baseErr, queryErr, truthErr); err != nil {
		return err
	}
	if queries.width != base.width || truth.Len() != queries.Len() || truth.width < min(index.DefaultK, base.Len()) {
		return fmt.Errorf("the files in %s do not fit: rows of %d dimensions, %d queries of %d, and %d answers of %d ids",
			dir, base.width, queries.Len(), queries.width, truth.Len(), truth.width)
	}
	s.Dim, s.Base, s.Queries = base.width, base.First(rowCount), queries.First(queryCount).All()
	if s.Base.Len() == base.Len() {
		s.truth = truth.All()
	}
	name, err := os.ReadFile(filepath.Join(dir, "metric"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil // the public sets are L2, and do not say so
	} else if err != nil {
		return err
	}
	return s.Metric.UnmarshalText(bytes.TrimSpace(name))
}

// mapVecs maps the file in a folder that has our name, or else ends like the public sets'.
func mapVecs[T float32 | int32](s *Set, dir, name, publicEnding string) (Vecs[T], error) {
	path := filepath.Join(dir, name)
	stat, err := os.Stat(path)
	if err != nil {
		public, _ := fs.Glob(os.DirFS(dir), "*"+publicEnding)
		if len(public) != 1 {
			return Vecs[T]{}, fmt.Errorf("%s has no %s, nor one file that ends in %s", dir, name, publicEnding)
		}
		path = filepath.Join(dir, public[0])
		stat, err = os.Stat(path)
	}
	if err != nil || stat.Size() == 0 {
		return Vecs[T]{}, cmp.Or(err, fmt.Errorf("%s holds no rows", path))
	}
	f, err := os.Open(path)
	if err != nil {
		return Vecs[T]{}, err
	}
	defer f.Close()
	data, err := unix.Mmap(int(f.Fd()), 0, int(stat.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return Vecs[T]{}, fmt.Errorf("mapping %s: %w", path, err)
	}
	s.mapped = append(s.mapped, data)
	return parseVecs[T](path, data)
}

// Close unmaps the set's files.
func (s *Set) Close() (err error) {
	for _, data := range s.mapped {
		err = errors.Join(err, unix.Munmap(data))
	}
	return err
}

// Rows returns the set's rows, without fields.
func (s *Set) Rows() Rows {
	return Rows{Count: s.Base.Len(), VectorOf: func(row int, _ []float32) []float32 { return s.Base.At(row) }}
}

// FloatBytes is the size of the rows as float32.
func (s *Set) FloatBytes() int64 { return 4 * int64(s.Base.Len()) * int64(s.Dim) }

// Truth returns the nearest rows of each of Queries: from the set's file, or for a part of the rows by a scan.
func (s *Set) Truth(ctx context.Context) ([]Truth, error) {
	if s.truth == nil {
		return Scan(ctx, s.Schema, s.Rows(), s.Queries, nil)
	}
	truth := make([]Truth, len(s.Queries))
	for i := range truth {
		truth[i].Rows = s.truth[i]
	}
	return truth, nil
}
