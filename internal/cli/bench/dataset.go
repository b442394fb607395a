package bench

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
)

// vecs is an .fvecs or .ivecs file: rows of a length and that many 4-byte values.
type vecs[T float32 | int32] struct {
	width  int
	values []T
}

func (v vecs[T]) len() int      { return len(v.values) / (v.width + 1) }
func (v vecs[T]) row(i int) []T { return v.values[i*(v.width+1)+1:][:v.width] }

// first returns the first n rows, or all if n is zero.
func (v vecs[T]) first(n int) vecs[T] {
	if n > 0 && n < v.len() {
		v.values = v.values[:n*(v.width+1)]
	}
	return v
}

func (v vecs[T]) rows() [][]T {
	out := make([][]T, v.len())
	for i := range out {
		out[i] = v.row(i)
	}
	return out
}

// openVecs maps the file in the data set's folder that has our name, or ends like the public sets'.
func openVecs[T float32 | int32](s *session, name, publicEnding string) (vecs[T], error) {
	path := filepath.Join(s.Dir, name)
	if _, err := os.Stat(path); err != nil {
		public, _ := fs.Glob(os.DirFS(s.Dir), "*"+publicEnding)
		if len(public) != 1 {
			return vecs[T]{}, fmt.Errorf("%s has no %s, nor one file that ends in %s", s.Dir, name, publicEnding)
		}
		path = filepath.Join(s.Dir, public[0])
	}
	f, err := os.Open(path)
	if err != nil {
		return vecs[T]{}, err
	}
	s.cleanups = append(s.cleanups, f.Close)
	stat, err := f.Stat()
	if err != nil || stat.Size() < 8 {
		return vecs[T]{}, errors.Join(err, fmt.Errorf("%s holds no rows", path))
	}
	data, err := unix.Mmap(int(f.Fd()), 0, int(stat.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return vecs[T]{}, fmt.Errorf("mapping %s: %w", path, err)
	}
	s.cleanups = append(s.cleanups, func() error { return unix.Munmap(data) })
	words := section.View[int32](data)
	v := vecs[T]{int(words[0]), section.View[T](data)}
	if v.width < 1 || len(data)%(4*v.width+4) != 0 {
		return v, fmt.Errorf("%s is cut short, or is not rows of %d values", path, v.width)
	}
	return v, nil
}

// dataset is rows, queries and each query's nearest rows. A row's id is its number.
type dataset struct {
	schema  index.Schema
	base    vecs[float32]
	queries [][]float32
	truth   [][]int32 // nil with --rows, until there is an index to scan
}

func (s *session) load() error {
	if s.Queries < 0 || s.Rows < 0 {
		return errors.New("--queries and --rows cannot be negative")
	}
	base, baseErr := openVecs[float32](s, "base.fvecs", "_base.fvecs")
	queries, queryErr := openVecs[float32](s, "query.fvecs", "_query.fvecs")
	truth, truthErr := openVecs[int32](s, "truth.ivecs", "_groundtruth.ivecs")
	if err := errors.Join(baseErr, queryErr, truthErr); err != nil {
		return err
	}
	if queries.width != base.width || truth.len() != queries.len() || truth.width < min(index.DefaultK, base.len()) {
		return fmt.Errorf("the files in %s do not fit: rows of %d dimensions, %d queries of %d, and %d answers of %d ids",
			s.Dir, base.width, queries.len(), queries.width, truth.len(), truth.width)
	}
	s.dataset = &dataset{schema: index.Schema{Dim: base.width}, base: base.first(s.Rows), queries: queries.first(s.Queries).rows()}
	if s.base.len() == base.len() {
		s.truth = truth.first(s.Queries).rows()
	}
	name, err := os.ReadFile(filepath.Join(s.Dir, "metric"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil // the public sets are L2, and do not say so
	} else if err != nil {
		return err
	}
	return s.schema.Metric.UnmarshalText([]byte(strings.TrimSpace(string(name))))
}

// table is rows of a data set, to build from.
type table struct {
	vecs[float32]
	fields func(row int) map[string]any
}

func (t table) Len() int                            { return t.len() }
func (t table) Vector(i int, _ []float32) []float32 { return t.row(i) }

func (t table) Row(i int) index.Row {
	r := index.Row{ID: strconv.Itoa(i)}
	if t.fields != nil {
		r.Fields = t.fields(i)
	}
	return r
}
