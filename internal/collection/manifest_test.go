package collection_test

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// threeVersions has two shards, and a write after its last version.
func threeVersions(t *testing.T) *ct.World {
	w := ct.New(t, 1, 2)
	for i := range 3 {
		w.Append(0, 1, append(ct.Puts(i, i+10, float32(i)), ct.Delete(i))...)
		publish(w)
	}
	w.Append(0, 1, ct.Put("last", 1))
	return w
}

func manifestPath(w *ct.World, version int64) string {
	paths, name := w.Files(".manifest"), w.Now().Version(version).Manifest
	return paths[slices.IndexFunc(paths, func(path string) bool { return strings.Contains(path, name) })]
}

// addMember puts a member before the first text in a catalog or manifest, under a good checksum, as a later
// release might.
func addMember(t *testing.T, path, kind, before, member string) {
	var envelope map[string]json.RawMessage
	must.OK(t, json.Unmarshal(must.Get(os.ReadFile(path)), &envelope))
	envelope[kind] = bytes.Replace(envelope[kind], []byte(before), []byte(member+","+before), 1)
	envelope["checksum"] = must.Get(json.Marshal(strconv.FormatUint(xxhash.Sum64(envelope[kind]), 10)))
	must.OK(t, os.WriteFile(path, must.Get(json.Marshal(envelope)), 0o600))
}

func TestUnknownMembersAreRefusedByName(t *testing.T) {
	base := threeVersions(t)
	for _, c := range []struct{ kind, before string }{
		{"catalog", `"name"`}, {"catalog", `"manifest"`}, {"catalog", `"offset"`},
		{"manifest", `"version"`}, {"manifest", `"shard"`}, {"manifest", `"rows"`},
	} {
		w := base.Fork(t)
		path := w.CatalogPath()
		if c.kind == "manifest" {
			path = manifestPath(w, 2)
		}
		addMember(t, path, c.kind, c.before, `"novelty":1`)
		_, err := collection.Open(t.Context(), w.Store, ct.Name)
		must.Be(t, err, index.ErrNewerFormat, `"novelty"`, filepath.Base(path))
		if c.kind == "catalog" { // a running worker must not write it back without the member
			stored := must.Get(os.ReadFile(path))
			must.Be(t, w.Rollback(t.Context(), 1), index.ErrNewerFormat)
			if !bytes.Equal(stored, must.Get(os.ReadFile(path))) {
				t.Error("the catalog was changed")
			}
		}
	}
}

func TestOptionalMembersSurviveRewrites(t *testing.T) {
	const member = `"optional":{"novelty":[1,{"a":18446744073709551615}]}`
	w := threeVersions(t)
	expect := func(after, path string) {
		t.Helper()
		if stored := must.Get(os.ReadFile(path)); !bytes.Contains(stored, []byte(member)) {
			t.Errorf("after %s: %s", after, stored)
		}
	}
	addMember(t, w.CatalogPath(), "catalog", `"name"`, member)
	publish(w)
	must.OK(t, w.Rollback(t.Context(), 4))
	purge(w)
	expect("a build, a rollback and a clean-up", w.CatalogPath())

	first := manifestPath(w, 4)
	addMember(t, first, "manifest", `"version"`, member)
	restart(w)
	w.Append(0, 1) // as after a rejected message
	extend(w)
	if manifestPath(w, 4) == first {
		t.Fatal("the manifest was not written again")
	}
	expect("the version came to cover more", manifestPath(w, 4))
	w.Check()
}

// harms are the ways in which a file goes bad.
var harms = map[string]func(t testing.TB, path string){
	"damaged": ct.Damage,
	"missing": func(t testing.TB, path string) { must.OK(t, os.Remove(path)) },
}

func TestABadServingManifest(t *testing.T) {
	base := threeVersions(t)
	for name, harm := range harms {
		t.Run(name, func(t *testing.T) {
			ctx, w := t.Context(), base.Fork(t)
			path := manifestPath(w, 3)
			harm(t, path)
			restart(w)
			wantProblems(w, path)
			_, err := w.OpenShard(ctx, w.Cache, 3, 0)
			must.Be(t, err, index.ErrCorrupt, filepath.Base(path))
			must.Be(t, w.Rollback(ctx, 3), index.ErrCorrupt, filepath.Base(path))
			for shard := range 2 {
				s := load(w, w.Collection, shard)
				w.CheckShard(s)
				must.Be(t, s.Refused, index.ErrCorrupt, filepath.Base(path))
				if s.Version != 2 {
					t.Errorf("loaded version %d", s.Version)
				}
			}
			_, err = w.Clean(ctx, collection.Retention{Versions: 1})
			must.Be(t, err, index.ErrCorrupt, filepath.Base(path))
			if parts, segments := len(w.Files(".index")), len(w.Files(".segment")); parts != 6 || segments != 4 || len(w.Now().Versions) != 3 {
				t.Fatalf("clean-up left %d parts and %d segments", parts, segments)
			}

			// The new version would seem to have no rows in the other shard.
			_, err = stage(w, w.Collection, 0).Publish(ctx)
			must.Be(t, err, index.ErrCorrupt, "every shard")
			publish(w)
			purge(w)
			w.Check()
		})
	}
}

// A process that read the manifest in time goes on using its version, and an operator may put the file back.
func TestCleanUpSparesAVersionWhoseManifestIsBad(t *testing.T) {
	base := threeVersions(t)
	for name, harm := range harms {
		t.Run(name, func(t *testing.T) {
			ctx, w := t.Context(), base.Fork(t)
			path := manifestPath(w, 2)
			good := must.Get(os.ReadFile(path))
			harm(t, path)
			restart(w)
			must.Get(w.Clean(ctx, collection.Retention{Versions: 2}))
			wantProblems(w, path)
			if s := load(w, w.Collection, 0); s.Version != 3 || s.Refused != nil || w.Now().Version(1) != nil {
				t.Errorf("loaded version %d of %d, refusing %v", s.Version, len(w.Now().Versions), s.Refused)
			}

			restored := w.Fork(t)
			must.OK(t, os.WriteFile(strings.Replace(path, w.Dir, restored.Dir, 1), good, 0o600))
			must.OK(t, restored.Rollback(ctx, 2))
			restored.Check()

			purge(w)
			w.Check()
			if parts, manifests := len(w.Files(".index")), len(w.Files(".manifest")); parts != 2 || manifests != 1 {
				t.Errorf("%d parts and %d manifests are left after the version was retired", parts, manifests)
			}
		})
	}
}

// With the serving manifest gone, only the retirements say how much of the log is about to go.
func TestAStaleBuildDoesNotReplaceABadManifest(t *testing.T) {
	ctx, w := t.Context(), threeVersions(t)
	stale := stage(w, w.Open(w.Store))
	w.Append(0, 1, ct.Delete("last"))
	publish(w)
	must.Get(w.Clean(ctx, collection.Retention{Versions: 1, Grace: time.Hour}))
	ct.Damage(t, manifestPath(w, 4))
	_, err := stale.Publish(ctx)
	must.Be(t, err, collection.ErrSuperseded)
	restart(w)
	publish(w)
	purge(w)
	w.Check()
}

func TestAManifestThatCleanUpTookIsNotDamage(t *testing.T) {
	w := threeVersions(t)
	rule, reached, release := faultstore.Block(func(call faultstore.Call) bool { return strings.HasSuffix(call.Key, ".manifest") })
	var c *collection.Collection
	wait := background(func() (err error) {
		c, err = collection.Open(t.Context(), faultstore.New(w.Store, rule), ct.Name)
		return err
	})
	<-reached
	publish(w)
	purge(w)
	release()
	must.OK(t, wait())
	if versions := c.Catalog().Versions; len(versions) != 1 || versions[0].Damage != nil || len(versions[0].Parts) != 2 {
		t.Errorf("opened with %+v", versions)
	}
}

func TestAReplacedManifestHasItsGracePeriod(t *testing.T) {
	w := ct.New(t, 1, 1)
	w.Append(0, 1, ct.Put("a", 1))
	publish(w)
	w.Append(0, 1)
	extend(w)
	for _, want := range []int{2, 1} {
		must.Get(w.Clean(t.Context(), collection.Retention{Versions: 1, Grace: time.Hour}))
		if got := w.Files(".manifest"); len(got) != want {
			t.Errorf("manifests: %v, want %d", got, want)
		}
		w.Check()
		w.Skew(time.Hour)
	}
}
