package repair_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin/repair"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// sharingOneFile has two versions that are deltas on one whole file, whose path it returns. The log before them is gone.
func sharingOneFile(t *testing.T) (_ *rig, whole string) {
	r, rng := newRig(t, 2, 1), rand.New(rand.NewPCG(1, 1))
	r.write(0, ct.Scattered(rng, 0, ct.GraphRows)...)
	r.build()
	whole = r.servingFile(0)
	for i := range 2 {
		r.write(i, append(ct.Scattered(rng, 2000+10*i, 2010+10*i), ct.Delete(i))...)
		r.build()
	}
	r.write(0, ct.Delete(5))
	r.clean(2)
	if cat := r.Now(); len(cat.ServingPart(0).Earlier) == 0 || cat.Trimmed[0].Offset == 0 {
		t.Fatalf("the versions share no file, or the log is whole: %+v", cat)
	}
	return r, whole
}

func TestAFileThatEveryVersionShares(t *testing.T) {
	t.Parallel()
	t.Run("from a cache", func(t *testing.T) {
		t.Parallel()
		r, whole := sharingOneFile(t)
		must.OK(t, r.broker.DeleteRecords(r.topic, 0, 1))
		broken := t.TempDir()
		must.OK(t, os.CopyFS(broken, os.DirFS(r.Cache.Dir)))
		for _, path := range must.Get(filepath.Glob(filepath.Join(broken, "*.index"))) {
			ct.Damage(t, path)
		}
		for _, harm := range harms {
			harm(t, whole)
			r.refuse(repair.Config{Copies: []string{broken}}, r.key(whole), "does not match", "--from", "start at 1", "rows of shard 0")
			harm(t, r.Files(".model")[0])
			r.mend(repair.Config{Copies: []string{t.TempDir(), broken, r.Cache.Dir}}, "restore restore reissue")
		}
	})
	t.Run("from Kafka", func(t *testing.T) {
		t.Parallel()
		r, whole := sharingOneFile(t)
		ct.Damage(t, whole)
		r.mend(repair.Config{}, "rebuild reissue")
		r.clean(5)
		r.Check()
	})
}

func TestAPartFromAnOlderVersionAndTheLog(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 2)
	for i := range 3 {
		r.write(0, append(ct.Puts(10*i, 10*i+15, float32(i)), ct.Delete(i))...)
		r.build()
	}
	r.clean(2)
	must.OK(t, r.broker.DeleteRecords(r.topic, 0, 3))
	sound := r.servingFile(0)
	remove(t, r.servingFile(1))
	r.mend(repair.Config{}, "rebuild reissue")
	if r.servingFile(0) != sound || r.Now().Version(2) == nil || r.Now().Version(3) != nil {
		t.Errorf("a sound part or version went, or a broken one stayed: %+v", r.Now().Versions)
	}
}

func TestEveryManifest(t *testing.T) {
	t.Parallel()
	r := unevenlyBuilt(t)
	for _, path := range r.Files(".manifest") {
		ct.Damage(t, path)
	}
	r.mend(repair.Config{}, "rebuild reissue")
}

func TestARollbackOutlastsTheRetiringOfTheNewestVersion(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	var files []string
	for i := range 2 {
		r.write(0, ct.Put(i, 1))
		r.build()
		files = append(files, r.servingFile(0))
	}
	must.OK(t, r.Rollback(t.Context(), 1))
	remove(t, files[1])
	r.mend(repair.Config{}, "reissue")
	if cat := r.Now(); r.servingFile(0) != files[0] || cat.RolledBack.IsZero() || cat.Serving != 3 {
		t.Errorf("the catalog is %+v", cat)
	}
}

func TestARepairOfFormat1MovesItOn(t *testing.T) {
	t.Parallel()
	r := &rig{World: ct.Copy(t, "../../collection/testdata/format1")}
	for shard := range r.Catalog().Shards {
		s := must.Get(r.Load(t.Context(), r.Cache, shard))
		table := s.Index.Table()
		for i := range table.Len() {
			row := table.Row(i)
			if row.Kind == index.Put {
				row, _, _ = s.Index.Lookup(row.ID)
			}
			row.Doubts &^= index.Unordered // which Check leaves aside
			r.Want[row.ID] = row
		}
		must.OK(t, s.Close())
	}
	ct.Damage(t, r.servingFile(0))
	r.mend(repair.Config{Copies: []string{r.Cache.Dir}}, "restore reissue")
	if r.Format() != ct.NewestFormat || len(r.Want) == 0 {
		t.Errorf("format %d, with %d rows", r.Format(), len(r.Want))
	}
}

func TestADamagedCatalogIsLeftForABackup(t *testing.T) {
	t.Parallel()
	r := unevenlyBuilt(t)
	r.stopIngest()
	backup := must.Get(os.ReadFile(r.CatalogPath()))
	r.startIngest()
	r.write(0, ct.Delete(20), ct.Put("later", 1))
	r.build()
	r.clean(1)
	r.stopIngest()
	ct.Damage(t, r.CatalogPath())
	r.refuse(repair.Config{}, "catalogs/test.json", "backup")
	remove(t, r.CatalogPath())
	r.refuse(repair.Config{}, "catalogs/test.json", "missing", "backup")

	// The backup names parts and segments that clean-up has deleted since.
	must.OK(t, os.WriteFile(r.CatalogPath(), backup, 0o600))
	r.Collection = r.Open(r.Store)
	r.startIngest()
	r.catchUp()
	r.mend(repair.Config{}, "rebuild reissue")
}
