package collection_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestRacingBuilders(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 1, 1)
	w.Append(0, 1, ct.Put("a", 1))
	early, level, behind := stage(w, w.Open(w.Store)), stage(w, w.Open(w.Store)), stage(w, w.Open(w.Store))
	w.Append(0, 1, ct.Delete("a"))
	late := stage(w, w.Open(w.Store))
	for i, c := range []struct {
		draft *collection.Draft
		want  error
	}{{early, nil}, {level, collection.ErrSuperseded}, {late, nil}, {behind, collection.ErrSuperseded}} {
		_, err := c.draft.Publish(ctx)
		must.Be(t, err, c.want)
		c.draft.Close(ctx)
		if len(w.Now().Claims) != 3-i {
			t.Fatalf("claims: %v", w.Now().Claims)
		}
		w.Check()
	}
	purge(w)
	if w.Now().Serving != 2 || len(w.Files(".index")) != 1 {
		t.Errorf("serving %d from %v", w.Now().Serving, w.Files(".index"))
	}
}

func TestBuildersOfDifferentShardsBothPublish(t *testing.T) {
	w := ct.New(t, 1, 2)
	w.Append(0, 1, ct.Puts(0, 20, 0)...)
	first := stage(w, w.Open(w.Store), 0)
	w.Append(0, 1, ct.Puts(10, 30, 1)...)
	publish(w, 1)
	purge(w)
	w.Check()
	v, err := first.Publish(t.Context())
	must.OK(t, err)
	purge(w)
	w.Check()
	if len(v.Parts) != 2 || len(w.Files(".segment")) != 1 {
		t.Errorf("%d parts, and segments %v", len(v.Parts), w.Files(".segment"))
	}
}

func TestClaimsSpareDuplicateWork(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 1, 2)
	first, err := w.NewDraft(ctx, w.Cache, []int{0}, false)
	must.OK(t, err)
	second, err := w.NewDraft(ctx, w.Cache, []int{0, 1}, false)
	must.OK(t, err)
	if len(second.Shards()) != 1 || second.Shards()[0] != 1 {
		t.Errorf("claimed %v", second.Shards())
	}
	_, err = w.NewDraft(ctx, w.Cache, []int{0, 1}, false)
	must.Be(t, err, collection.ErrSuperseded)

	urgent, err := w.NewDraft(ctx, w.Cache, []int{0}, true)
	must.OK(t, err)
	must.Be(t, first.Renew(ctx), collection.ErrSuperseded)
	must.OK(t, urgent.Renew(ctx))

	w.Skew(time.Minute)
	must.OK(t, second.Renew(ctx))
	next, err := w.NewDraft(ctx, w.Cache, []int{0, 1}, false)
	must.OK(t, err)
	if len(next.Shards()) != 1 || next.Shards()[0] != 0 {
		t.Errorf("after the others went quiet, claimed %v", next.Shards())
	}
}

func TestCleanUpDuringAnUpload(t *testing.T) {
	for name, c := range map[string]struct {
		stall time.Duration
		want  error
	}{"spares it": {0, nil}, "past the grace period fences it off": {time.Hour, collection.ErrSuperseded}} {
		t.Run(name, func(t *testing.T) {
			w := ct.New(t, 1, 2)
			w.Append(0, 1, ct.Puts(0, 20, 0)...)
			rule, reached, release := faultstore.Block(func(call faultstore.Call) bool {
				return call.Op == "Upload" && strings.HasSuffix(call.Key, "-0001.index")
			})
			draft := stage(w, w.Open(faultstore.New(w.Store, rule)))
			wait := background(func() error { _, err := draft.Publish(t.Context()); return err })
			<-reached
			w.Skew(c.stall)
			purge(w)
			release()
			must.Be(t, wait(), c.want)
			w.Check()
			purge(w)
			if len(w.Files(".index")) != 2*int(w.Now().Serving) {
				t.Errorf("serving %d from %v", w.Now().Serving, w.Files(".index"))
			}
		})
	}
}

func TestABuildThatOutlivesItsClaimStillPublishes(t *testing.T) {
	w := ct.New(t, 1, 1)
	w.Append(0, 1, ct.Put("a", 1))
	draft := stage(w, w.Open(w.Store))
	w.Skew(time.Hour)
	purge(w)
	_, err := draft.Publish(t.Context())
	must.OK(t, err)
	purge(w)
	w.Check()
}

func TestAStalledCleanUpDeletesNothingNew(t *testing.T) {
	for _, op := range []string{"List", "Swap", "Delete"} {
		w := ct.New(t, 1, 1)
		for i := range 2 {
			w.Append(0, 1, ct.Put(i, 1))
			publish(w)
		}
		rule, reached, release := faultstore.Block(func(call faultstore.Call) bool { return call.Op == op })
		cleaner := w.Open(faultstore.New(w.Store, rule))
		wait := background(func() error { _, err := cleaner.Clean(t.Context(), collection.Retention{Versions: 1}); return err })
		<-reached
		w.Append(0, 1, ct.Put(2, 1))
		publish(w)
		if op != "Delete" {
			must.OK(t, w.Rollback(t.Context(), 1))
		}
		release()
		must.OK(t, wait())
		w.Check()
	}
}

func TestGraceRunsFromLeavingTheCatalog(t *testing.T) {
	w := ct.New(t, 1, 1)
	expect := func(parts, segments int) {
		t.Helper()
		_, err := w.Clean(t.Context(), collection.Retention{Versions: 2, Grace: time.Hour})
		must.OK(t, err)
		if p, s := len(w.Files(".index")), len(w.Files(".segment")); p != parts || s != segments {
			t.Fatalf("%d parts and %d segments, want %d and %d", p, s, parts, segments)
		}
		w.Check()
	}
	w.Append(0, 1, ct.Put(0, 1))
	publish(w)
	expect(1, 1)
	w.Skew(100 * time.Hour)
	expect(1, 1) // the log is the only other copy of version 1
	for i := range 2 {
		w.Append(0, 1, ct.Put(i+1, 1))
		publish(w)
	}
	w.Skew(100 * time.Hour)
	expect(3, 3)
	_, err := w.OpenShard(t.Context(), w.Cache, 1, 0)
	must.Be(t, err, collection.ErrNoVersion)
	w.Skew(50 * time.Minute)
	expect(3, 3)
	w.Skew(11 * time.Minute)
	expect(2, 1)
}

func TestRollbackLosesNoWrite(t *testing.T) {
	ctx, w := t.Context(), ct.New(t, 1, 1)
	for i := range 3 {
		w.Append(0, 1, ct.Put(i, 1), ct.Delete(i-1))
		publish(w)
	}
	w.Append(0, 1, ct.Put("last", 1))
	running := stage(w, w.Open(w.Store))
	must.Be(t, w.Rollback(ctx, 9), collection.ErrNoVersion)
	must.OK(t, w.Rollback(ctx, 1))
	must.Be(t, running.Renew(ctx), collection.ErrSuperseded)
	_, err := running.Publish(ctx)
	must.Be(t, err, collection.ErrSuperseded)
	purge(w)
	if s := load(w, w.Collection, 0); s.Version != 1 || len(w.Now().Versions) != 2 {
		t.Errorf("loaded version %d of %d", s.Version, len(w.Now().Versions))
	}
	w.Check()
	if v := publish(w); v.Number != 4 || !w.Now().RolledBack.IsZero() {
		t.Errorf("published %d", v.Number)
	}
	w.Check()
}

func TestALoadOvertakenByCleanUpMovesOn(t *testing.T) {
	for _, suffix := range []string{".index", ".segment"} {
		w := ct.New(t, 1, 1)
		w.Append(0, 1, ct.Put(0, 1))
		publish(w)
		w.Append(0, 1, ct.Put(1, 1))
		rule, reached, release := faultstore.Block(func(call faultstore.Call) bool { return strings.HasSuffix(call.Key, suffix) })
		c := w.Open(faultstore.New(w.Store, rule))
		cold, err := collection.CacheConfig{Dir: t.TempDir()}.Open()
		must.OK(t, err)
		var s *collection.Shard
		wait := background(func() (err error) { s, err = c.Load(t.Context(), cold, 0); return err })
		<-reached
		for i := range 2 {
			w.Append(0, 1, ct.Delete(i), ct.Put(i+2, 1))
			publish(w)
		}
		purge(w)
		release()
		must.OK(t, wait())
		w.CheckShard(s)
		if s.Version != 3 || s.Refused != nil {
			t.Errorf("loaded version %d, refusing %v", s.Version, s.Refused)
		}
		must.OK(t, s.Close())
	}
}

func TestDamagedPartsAreRefusedByNameAndPassedOver(t *testing.T) {
	base := ct.New(t, 1, 1)
	for i := range 3 {
		base.Append(0, 1, ct.Put(i, 1), ct.Delete(i-1))
		publish(base)
	}
	ctx, w := t.Context(), base.Fork(t)
	path := func(version int64) string {
		return filepath.Join(w.Dir, w.Catalog().PartKey(w.Catalog().Version(version).Part(0)))
	}
	for i, harm := range []func(string){
		func(path string) { ct.Damage(t, path) },
		func(path string) { must.OK(t, os.Truncate(path, 10)) },
		func(path string) { must.OK(t, os.Remove(path)) },
	} {
		version := int64(3 - i)
		harm(path(version))
		var err error
		w.Cache, err = collection.CacheConfig{Dir: t.TempDir()}.Open()
		must.OK(t, err)
		_, err = w.OpenShard(ctx, w.Cache, version, 0)
		must.Be(t, err, index.ErrCorrupt)
		if !strings.Contains(err.Error(), filepath.Base(path(version))) {
			t.Errorf("no name in %q", err)
		}
		s := load(w, w.Collection, 0)
		w.CheckShard(s)
		if s.Version != version-1 || s.Refused == nil {
			t.Errorf("loaded version %d, refusing %v", s.Version, s.Refused)
		}
		// The base's cache has sound copies, which must not hide the damage.
		report := w.Verify(base.Cache)
		if len(report.Problems) != i+1 {
			t.Errorf("problems: %q", report.Problems)
		}
	}
	purge(w)
	_, err := w.Load(ctx, w.Cache, 0)
	must.Be(t, err, index.ErrCorrupt)
}

func TestDeletesAreKeptForTheStatedTimeFromTheirArrival(t *testing.T) {
	w := ct.New(t, 2, 1)
	expect := func(deletes int) {
		t.Helper()
		if got := publish(w).Parts[0].Info.Deletes; got != deletes {
			t.Fatalf("the part remembers %d deletes, want %d", got, deletes)
		}
		w.Check()
	}
	w.Append(0, 1000, ct.Delete("first")) // stamps from 1970, as in a backfill
	expect(1)
	w.Skew(keepDeletes - time.Minute)
	w.Append(1, 500, ct.Put("first", 1))
	w.Append(0, 2000, ct.Delete("second"))
	expect(2)
	w.Skew(2 * time.Minute)
	expect(2) // partition 1 was behind the first at the mark
	w.Skew(keepDeletes + time.Minute)
	w.Append(0, 3000, ct.Delete("third"))
	expect(2) // "second" has the stamp that partition 0 went on from
	w.Skew(keepDeletes + time.Minute)
	expect(0)
}

func TestTheCacheDropsPartsThatAreNoLongerRetained(t *testing.T) {
	w := ct.New(t, 1, 2)
	for i := range 3 {
		w.Append(0, 1, ct.Puts(0, 10, float32(i))...)
		purge(w)
		d := stage(w, w.Collection)
		must.Get(d.Publish(t.Context()))
		d.Close(t.Context())
	}
	if cached := must.Get(filepath.Glob(filepath.Join(w.Cache.Dir, "*"))); len(cached) != 4 {
		t.Errorf("with two versions of two shards, the cache has %v", cached)
	}
}

func TestVerifyLeavesOutTheLogThatWaitsForCleanUp(t *testing.T) {
	w := threeVersions(t)
	must.Get(w.Clean(t.Context(), collection.Retention{Versions: 1, Grace: time.Hour}))
	segments := w.Files(".segment")
	ct.Damage(t, segments[0])
	if report := w.Verify(w.Cache); len(segments) != 4 || len(report.Problems) > 0 || report.Segments != 1 || report.Writes != 1 {
		t.Errorf("of %d segments: %+v", len(segments), report)
	}
}

func TestVerifyGoesOnPastDamageAndNamesANewerSegment(t *testing.T) {
	w := ct.New(t, 1, 1)
	for i := range 5 {
		w.Append(0, 1, ct.Put(i, 1))
	}
	segments := w.Files(".segment")
	ct.Damage(t, segments[0])
	must.OK(t, os.Remove(segments[2]))
	wantProblems(w, segments[0], segments[2])

	w = threeVersions(t)
	last := w.Files(".segment")[3]
	data := must.Get(os.ReadFile(last))
	data[8]++ // its version
	must.OK(t, os.WriteFile(last, data, 0o600))
	wantProblems(w, last)
}
