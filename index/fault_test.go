package index_test

import (
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// A file that is cut short under its mapping raises SIGBUS, as a disk error does.
func TestAFaultUnderAMappingIsAnError(t *testing.T) {
	t.Parallel()
	rows := diskRows(0, 3, 2)
	filter := must.Get(index.ParseFilter([]byte(`{"n": {"$lt": 3000}}`)))
	search := func(q index.Query) func(*index.Index) error {
		return func(x *index.Index) error {
			_, err := x.Search(t.Context(), rows[0].Vector, q)
			return err
		}
	}
	reads := map[string]func(*index.Index) error{
		"walk":     search(index.Query{}),
		"exact":    search(index.Query{Exact: true}),
		"filtered": search(index.Query{Filter: filter}),
		"batch": func(x *index.Index) error {
			_, err := x.SearchMany(t.Context(), slices.Repeat([][]float32{rows[0].Vector}, 20), index.Query{Threads: 2})
			return err
		},
		"scan": func(x *index.Index) error {
			_, err := x.Scan(t.Context(), [][]float32{rows[0].Vector}, []index.Query{{}})
			return err
		},
		"lookup": func(x *index.Index) error {
			_, _, err := x.Lookup(rows[0].ID)
			return err
		},
		"apply": func(x *index.Index) error { return x.Apply(rows) },
	}
	files := diskFiles()
	for name, read := range reads {
		for _, open := range []func(string) (*index.File, error){index.OpenFile, index.OpenFileOnDisk} {
			for _, layout := range []struct{ files, cut int }{{1, 0}, {2, 0}, {2, 1}} {
				t.Run(name+"/"+strconv.Itoa(layout.files), func(t *testing.T) {
					x, paths := openAll(t, diskSchema, open, files[:layout.files]...)
					must.OK(t, os.Truncate(paths[layout.cut], 0))
					var readers sync.WaitGroup
					errs := make([]error, 3)
					for i := range errs {
						readers.Go(func() { errs[i] = read(x) })
					}
					readers.Wait()
					// No lock stays held, and nothing answers from what is left.
					for _, other := range reads {
						errs = append(errs, other(x))
					}
					for _, err := range errs {
						must.Be(t, err, index.ErrCorrupt, paths[layout.cut])
					}
					if debug.SetPanicOnFault(false) {
						t.Error("the goroutine's setting was not put back")
					}
				})
			}
		}
	}
}

func TestAFaultFailsAJoin(t *testing.T) {
	t.Parallel()
	for cut := range diskFiles() {
		var files []*index.File
		for i, data := range diskFiles() {
			path := filepath.Join(t.TempDir(), "file")
			must.OK(t, os.WriteFile(path, data, 0o600))
			files = append(files, must.Get(index.OpenFile(path)))
			defer files[i].Close()
			if i == cut {
				must.OK(t, os.Truncate(path, 0))
			}
		}
		_, err := index.Join(files...)
		must.Be(t, err, index.ErrCorrupt)
		must.Be(t, files[cut].Damage(), index.ErrCorrupt)
		must.OK(t, files[1-cut].Damage())
	}
}

func TestACutThatNoReadMeetsIsFound(t *testing.T) {
	t.Parallel()
	data := diskFiles()[0]
	x, paths := openAll(t, diskSchema, index.OpenFile, data)
	must.OK(t, x.CheckFiles())
	must.OK(t, os.Truncate(paths[0], int64(len(data)-1)))
	must.Be(t, x.CheckFiles(), index.ErrCorrupt, "cut from")
}

func TestABugStillPanics(t *testing.T) {
	t.Parallel()
	x, _ := openAll(t, diskSchema, index.OpenFile, diskFiles()[0])
	defer func() {
		if recover() == nil || x.Damage() != nil {
			t.Errorf("a nil pointer was taken for a disk error: %v", x.Damage())
		}
	}()
	_, _ = x.Search(nil, diskRows(0, 1, 0)[0].Vector, index.Query{}) //nolint:staticcheck // the nil context is the bug
}
