package collection_test

import (
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// chain is one shard with three versions: a whole file, and two deltas after it.
type chain struct {
	*ct.World
	rng   *rand.Rand
	files []collection.File
	held  map[int64]map[string]index.Row // by each version
}

func TestSharedFiles(t *testing.T) {
	base := chain{World: ct.New(t, 1, 1), rng: rand.New(rand.NewPCG(1, 1)), held: map[int64]map[string]index.Row{}}
	base.Append(0, 1, ct.Scattered(base.rng, 0, ct.GraphRows)...)
	publishWhole(base.World)
	base.held[1] = maps.Clone(base.Want)
	for range 2 {
		base.write()
		version := publish(base.World).Number
		base.held[version] = maps.Clone(base.Want)
	}
	base.files = base.Now().ServingPart(0).Files()
	if len(base.files) != 3 {
		t.Fatalf("the last version has the files %v", base.files)
	}
	for name, test := range map[string]func(*testing.T, chain){
		"stay while a version needs them": sharedFilesStay,
		"open at every version":           oldVersionsOpen,
		"are fetched once":                sharedFilesAreFetchedOnce,
		"retired during a build":          deltaOnRetiredFiles,
		"retained through a race":         deltaOnRetainedFiles,
		"damaged":                         damagedSharedFiles,
	} {
		t.Run(name, func(t *testing.T) {
			test(t, chain{base.Fork(t), rand.New(rand.NewPCG(2, 2)), base.files, base.held})
		})
	}
}

// write replaces, deletes and adds a few rows.
func (c chain) write() {
	at := c.rng.IntN(ct.GraphRows)
	c.Append(0, 1, slices.Concat(ct.Scattered(c.rng, at, at+5), deletes(at+5, at+8), ct.Scattered(c.rng, at+5000, at+5005))...)
}

func (c chain) path(f collection.File) string {
	return filepath.Join(c.Dir, c.Catalog().PartKey(&collection.Part{File: f}))
}

func (c chain) wantStored(files ...collection.File) {
	c.T.Helper()
	var want []string
	for _, f := range files {
		want = append(want, c.path(f))
	}
	slices.Sort(want)
	if got := c.Files(".index"); !slices.Equal(got, want) {
		c.T.Fatalf("the store has %v, want %v", got, want)
	}
	c.Check()
}

func sharedFilesStay(t *testing.T, c chain) {
	purge(c.World)
	c.wantStored(c.files...)

	c.write()
	whole := publishWhole(c.World).Parts[0].File
	keep := collection.Retention{Versions: 1, Grace: time.Hour}
	must.Get(c.Clean(t.Context(), keep))
	c.wantStored(append(slices.Clone(c.files), whole)...)
	c.Skew(time.Hour)
	must.Get(c.Clean(t.Context(), keep))
	c.wantStored(whole)
	if models := c.Files(".model"); len(models) != 1 {
		t.Errorf("models: %v", models)
	}
}

func oldVersionsOpen(t *testing.T, c chain) {
	for version, rows := range c.held {
		s, err := c.OpenShard(t.Context(), c.Cache, version, 0)
		must.OK(t, err)
		defer s.Close() // they are all open at once, on one mapping of the first file
		then := *c.World
		then.Want = rows
		then.CheckShard(s)
	}

	must.OK(t, c.Rollback(t.Context(), 2))
	purge(c.World)
	c.wantStored(c.files...)
	c.write()
	part := publish(c.World).Parts[0]
	if !slices.Equal(part.Earlier, c.files[:2]) {
		t.Errorf("the build after a rollback comes after %v, want %v", part.Earlier, c.files[:2])
	}
	purge(c.World)
	c.wantStored(part.Files()...)
}

func sharedFilesAreFetchedOnce(t *testing.T, c chain) {
	store := faultstore.New(c.Store, nil)
	reader := c.Open(store)
	for i, f := range c.files {
		s := must.Get(reader.OpenShard(t.Context(), c.Cache, int64(i+1), 0))
		must.OK(t, s.Close())
		if read, _ := store.Bytes(".index"); read != f.Size {
			t.Errorf("version %d took %d bytes, and its own file has %d", i+1, read, f.Size)
		}
		store.Reset(nil)
	}
}

// overtake stages a delta that has more of the log than a whole file, which is published first.
func (c chain) overtake() *collection.Draft {
	c.write()
	whole := stageWith(c.World, c.Collection, halfDegree)
	c.write()
	delta := stage(c.World, c.Open(c.Store))
	must.Get(whole.Publish(c.T.Context()))
	return delta
}

func deltaOnRetiredFiles(t *testing.T, c chain) {
	delta := c.overtake()
	// The files are still in the store, but any clean-up may be about to delete them.
	must.Get(c.Clean(t.Context(), collection.Retention{Versions: 1, Grace: time.Hour}))
	_, err := delta.Publish(t.Context())
	must.Be(t, err, collection.ErrSuperseded)
	delta.Close(t.Context())
	purge(c.World)
	c.wantStored(c.Now().Version(4).Parts[0].File)
}

func deltaOnRetainedFiles(t *testing.T, c chain) {
	v, err := c.overtake().Publish(t.Context())
	must.OK(t, err)
	purge(c.World)
	c.wantStored(append(slices.Clone(c.files), v.Parts[0].File)...)
}

func damagedSharedFiles(t *testing.T, base chain) {
	for _, harm := range harms {
		for i, f := range base.files {
			c := chain{World: base.Fork(t)}
			harm(t, c.path(f))
			wantProblems(c.World, c.path(f))
			// Version i is the last without the file, and version 0 is the log alone.
			s := load(c.World, c.Collection, 0)
			c.CheckShard(s)
			must.Be(t, s.Refused, index.ErrCorrupt, filepath.Base(c.path(f)))
			if s.Version != int64(i) {
				t.Errorf("without file %d it loaded version %d", i, s.Version)
			}
		}
	}
	model := base.Files(".model")[0]
	for _, path := range []string{base.path(base.files[0]), base.path(base.files[1]), model} {
		ct.Damage(t, path)
	}
	wantProblems(base.World, base.path(base.files[0]), base.path(base.files[1]), model)
}
