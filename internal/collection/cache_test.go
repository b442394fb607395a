package collection

import (
	"bytes"
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// storeParts returns a store with a version for each of these files.
func storeParts(t *testing.T, files ...[]byte) (*faultstore.Store, *Catalog) {
	store, err := objectstore.Open(t.TempDir(), objectstore.Config{})
	must.OK(t, err)
	cat := *sampleCatalog
	for i, data := range files {
		p := Part{File: File{Build: strings.Repeat(string(rune('b'+i)), 16), Size: int64(len(data)), Checksum: xxhash.Sum64(data)}}
		must.OK(t, store.Create(t.Context(), cat.PartKey(&p), data))
		cat.Versions = append(cat.Versions, Version{Parts: []Part{p}})
	}
	return faultstore.New(store, nil), &cat
}

func TestCache(t *testing.T) {
	var file bytes.Buffer
	err := build.Write(t.Context(), &file, sampleCatalog.Schema, index.Rows(sampleRows()), build.Options{})
	must.OK(t, err)
	store, cat := storeParts(t, file.Bytes(), file.Bytes(), file.Bytes())
	cache, err := CacheConfig{Dir: t.TempDir(), MaxBytes: int64(2 * file.Len())}.Open()
	must.OK(t, err)
	path := func(i int) string { return cache.path(cachedName(cat, cat.Versions[i].Parts[0].File, 0)) }
	paths := []string{path(0), path(1), path(2)}
	open := func(i int, wantDownload bool) func() error {
		t.Helper()
		store.Reset(nil)
		_, release, err := cache.open(t.Context(), store, cat, cat.Versions[i].Parts[0].File, 0)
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

	cat.Versions = cat.Versions[1:]
	cache.evict(cat, 0)
	expect(1)
	_, err = os.Stat(foreign)
	must.OK(t, err)
}

func TestOnlyTheFilesOfDeadWritersAreSwept(t *testing.T) {
	cache, err := CacheConfig{MaxBytes: 1}.Open()
	must.OK(t, err)
	var files [2]*partial
	for i := range files {
		files[i], err = cache.newPartial()
		must.OK(t, err)
		defer files[i].discard()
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

func TestDownloadJoinsRangesAndRetriesOne(t *testing.T) {
	want := make([]byte, rangeBytes+12345)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want[rangeBytes-10000:])
	store, cat := storeParts(t, want)
	store.Reset(func(_ context.Context, call faultstore.Call) faultstore.Fault {
		if call.N == 2 {
			return faultstore.After
		}
		return faultstore.None
	})
	f, err := os.Create(filepath.Join(t.TempDir(), "part"))
	must.OK(t, err)
	defer f.Close()
	part := &cat.Versions[0].Parts[0]
	must.OK(t, download(t.Context(), store, cat.PartKey(part), part.File, f))
	if got, _ := os.ReadFile(f.Name()); !bytes.Equal(got, want) || len(store.Calls()) != 4 {
		t.Errorf("got %d bytes by %v", len(got), store.Calls())
	}
}

func TestFetchesAndReleasesDoNotReadTheDirectory(t *testing.T) {
	var file bytes.Buffer
	must.OK(t, build.Write(t.Context(), &file, sampleCatalog.Schema, index.Rows(sampleRows()), build.Options{}))
	store, cat := storeParts(t, file.Bytes())
	cache := must.Get(CacheConfig{Dir: t.TempDir(), MaxBytes: int64(file.Len())}.Open())
	// Another process adds a file that puts the cache over its size. Only reading the directory can find it.
	other := cache.path(strings.Repeat("z", 16) + "-" + strings.Repeat("z", 16) + "-0.index")
	must.OK(t, os.WriteFile(other, file.Bytes(), 0o600))
	must.OK(t, os.Chtimes(other, time.Time{}, time.Unix(1, 0)))
	useAndFind := func() bool {
		_, release, err := cache.open(t.Context(), store, cat, cat.Versions[0].Parts[0].File, 0)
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
