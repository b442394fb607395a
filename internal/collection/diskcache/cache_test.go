package diskcache

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// storeFiles returns a store that has these files.
func storeFiles(t *testing.T, files ...[]byte) (_ *faultstore.Store, objects []Object) {
	store := must.Get(objectstore.Open(t.TempDir(), objectstore.Config{}))
	for i, data := range files {
		name := strings.Repeat("a", 16) + "-" + strings.Repeat(string(rune('b'+i)), 16) + "-0.index"
		objects = append(objects, Object{Key: name, Name: name, Size: int64(len(data)), Checksum: xxhash.Sum64(data)})
		must.OK(t, store.Create(t.Context(), name, data))
	}
	return faultstore.New(store, nil), objects
}

func indexFile(t *testing.T) (file bytes.Buffer) {
	must.OK(t, build.Write(t.Context(), &file, index.Schema{Dim: 1}, index.Rows([]index.Row{{ID: "a", Vector: []float32{1}}}), build.Options{}))
	return file
}

func TestCache(t *testing.T) {
	file := indexFile(t)
	store, objects := storeFiles(t, file.Bytes(), file.Bytes(), file.Bytes())
	cache, err := New(t.TempDir(), int64(2*file.Len()), index.OpenFile)
	must.OK(t, err)
	path := func(i int) string { return cache.path(objects[i].Name) }
	paths := []string{path(0), path(1), path(2)}
	open := func(i int, wantDownload bool) func() error {
		t.Helper()
		store.Reset(nil)
		_, release, err := cache.Open(t.Context(), store, objects[i])
		must.OK(t, err)
		if wantDownload != (len(store.Calls()) > 0) {
			t.Fatalf("opening part %d made the calls %v", i, store.Calls())
		}
		return release
	}
	expect := func(want ...int) {
		t.Helper()
		for i, path := range paths {
			if _, err := os.Stat(path); (err == nil) != slices.Contains(want, i) {
				t.Fatalf("part %d: %v; want parts %v", i, err, want)
			}
		}
	}
	foreign := filepath.Join(cache.Dir, "notes.index")
	must.OK(t, os.WriteFile(foreign, file.Bytes(), 0o600))

	inUse := []func() error{open(0, true), open(1, true), open(2, true)}
	expect(0, 1, 2)
	must.OK(t, inUse[1]())
	expect(0, 2)
	must.OK(t, inUse[0]())
	must.OK(t, inUse[2]())

	must.OK(t, os.Chtimes(path(2), time.Time{}, time.Unix(2, 0)))
	must.OK(t, os.Chtimes(path(0), time.Time{}, time.Unix(1, 0)))
	cache.scan()
	must.OK(t, open(0, false)())
	must.OK(t, open(1, true)())
	expect(0, 1)

	must.OK(t, os.Truncate(path(1), int64(file.Len()/2)))
	must.OK(t, open(1, true)())

	cache.Evict(func(name string) bool { return name != objects[1].Name }, 0)
	expect(1)
	_, err = os.Stat(foreign)
	must.OK(t, err)
}

func TestOnlyTheFilesOfDeadWritersAreSwept(t *testing.T) {
	cache, err := New("", 1, index.OpenFile)
	must.OK(t, err)
	var files [2]*Partial
	for i := range files {
		files[i], err = cache.NewPartial()
		must.OK(t, err)
		defer files[i].Discard()
		must.OK(t, files[i].Truncate(10))
	}
	must.OK(t, files[0].lock.Close())
	cache.scan()
	if left, _ := filepath.Glob(filepath.Join(cache.Dir, "*")); !slices.Equal(left, []string{files[1].Name()}) {
		t.Errorf("left %v", left)
	}
	must.OK(t, cache.Close())
	if _, err := os.Stat(cache.Dir); err == nil {
		t.Error("a temporary cache outlived Close")
	}
}

// breakingStore breaks off the body of one range.
type breakingStore struct {
	objectstore.Store
	broke atomic.Bool
}

func (s *breakingStore) GetRange(ctx context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	body, err := s.Store.GetRange(ctx, key, offset, length)
	if err != nil || s.broke.Swap(true) {
		return body, err
	}
	return io.NopCloser(iotest.ErrReader(io.ErrClosedPipe)), body.Close()
}

func TestDownloadJoinsRangesAndRetriesOnlyABrokenBody(t *testing.T) {
	want := make([]byte, rangeBytes+12345)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want[rangeBytes-10000:])
	store, objects := storeFiles(t, want)
	f := must.Get(os.Create(filepath.Join(t.TempDir(), "part")))
	defer f.Close()
	must.OK(t, objects[0].download(t.Context(), &breakingStore{Store: store}, f))
	if got, _ := os.ReadFile(f.Name()); !bytes.Equal(got, want) || len(store.Calls()) != 4 {
		t.Errorf("got %d bytes by %v", len(got), store.Calls())
	}
	store.Reset(faultstore.FailCall(2, faultstore.Before))
	must.Be(t, objects[0].download(t.Context(), store, f), faultstore.ErrInjected)
}

func TestFetchesAndReleasesDoNotReadTheDirectory(t *testing.T) {
	file := indexFile(t)
	store, objects := storeFiles(t, file.Bytes())
	cache := must.Get(New(t.TempDir(), int64(file.Len()), index.OpenFile))
	// Another process adds a file that puts the cache over its size. Only reading the directory can find it.
	other := cache.path(strings.Repeat("z", 16) + "-" + strings.Repeat("z", 16) + "-0.index")
	must.OK(t, os.WriteFile(other, file.Bytes(), 0o600))
	must.OK(t, os.Chtimes(other, time.Time{}, time.Unix(1, 0)))
	useAndFind := func() bool {
		_, release, err := cache.Open(t.Context(), store, objects[0])
		must.OK(t, err)
		must.OK(t, release())
		_, err = os.Stat(other)
		return err != nil
	}
	if useAndFind() {
		t.Fatal("a fetch or a release read the directory")
	}
	cache.scanned = time.Time{}
	must.Eventually(t, "a scan in the background to find the file", useAndFind)
	must.OK(t, cache.Close())
}
