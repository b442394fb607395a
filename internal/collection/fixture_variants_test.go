package collection_test

import (
	"bytes"
	"flag"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

// These stores have what the one in format1Dir lacks. They too are never rewritten.
const variantsDir = "testdata/format1-variants"

var writeVariants = flag.String("write-variants", "", "write the variants to this new `directory`, in the current format")

func TestFormat1Variants(t *testing.T) {
	for _, v := range variants {
		t.Run(v.name, func(t *testing.T) {
			t.Parallel()
			dir := filepath.Join(variantsDir, v.name)
			if *writeVariants != "" {
				dir = filepath.Join(*writeVariants, v.name)
				v.write(t, dir)
			}
			w := v.open(t, dir)
			v.checkEncoding(w)
			w.Check()
			v.search(w)

			writeAndBuild(w)
		})
	}
}

func (v variant) write(t *testing.T, target string) {
	w := ct.New(t, 1, 1)
	must.OK(t, os.RemoveAll(filepath.Join(w.Dir, "catalogs", ct.Name+".json")))
	settings := ct.Settings(1, 1)
	settings.Schema = v.schema
	w.Collection = must.Get(collection.Create(t.Context(), w.Store, settings, nil, false))

	log := v.log()
	w.Append(0, 0, log[0]...)
	publishWhole(w)
	w.Append(0, 0, log[1]...)
	publishWhole(w)
	if v.rolledBack {
		must.OK(t, w.Rollback(t.Context(), 1))
	} else {
		purge(w) // or the store would hold each row three times
	}
	if part := w.Now().ServingPart(0); part.Model != 0 {
		model := must.Get(w.Model(t.Context(), part))
		for i, r := range log[2] {
			if r.Kind == index.Put && i%2 == 0 {
				log[2][i].Key = model.Encode(r.Vector)
			}
		}
	}
	w.Append(0, 0, log[2]...)
	saveFixture(w, target)
}

// open returns a copy of the store, with what its log should have left in it.
func (v variant) open(t *testing.T, dir string) *ct.World {
	w := ct.Copy(t, dir)
	for offset, rows := range v.log() {
		w.Expect(index.Version{Offset: int64(offset)}, rows)
	}
	return w
}

// checkEncoding makes sure that the store is the case that it is kept for.
func (v variant) checkEncoding(w *ct.World) {
	cat := w.Catalog()
	part := cat.ServingPart(0)
	if cat.Schema != v.schema || !strings.HasPrefix(part.Info.Encoding, v.walk) || !strings.HasSuffix(part.Info.Encoding, " "+v.originals+" originals") {
		w.T.Fatalf("the store has %v as %q", cat.Schema, part.Info.Encoding)
	}
	if rolledBack := cat.Serving == 1 && cat.Version(2) != nil && !cat.RolledBack.IsZero(); rolledBack != v.rolledBack {
		w.T.Fatalf("the store serves version %d of %d", cat.Serving, len(cat.Versions))
	}
	file := must.Get(os.ReadFile(filepath.Join(w.Dir, cat.PartKey(part))))
	for _, setting := range []string{"walk_on_originals", "rounded", "radius"} {
		if has := bytes.Contains(file, []byte(`"`+setting+`":`)); has != slices.Contains(v.settings, setting) {
			w.T.Fatalf("the snapshot has the setting %s: %t", setting, has)
		}
	}
	if part.Info.Deletes == 0 {
		w.T.Fatal("the snapshot has no deletes")
	}
}

func (v variant) search(w *ct.World) {
	s := load(w, w.Collection, 0)
	if s.Refused != nil || s.Writes() == 0 {
		w.T.Fatalf("the shard was refused, or has no tail: %+v", s)
	}
	all := func(map[string]any) bool { return true }
	v.checkRecall(w, s, "exact", index.Query{Exact: true}, all, 1)
	v.checkRecall(w, s, "default", index.Query{}, all, 0.9)
	v.checkRecall(w, s, "walk", index.Query{Beam: 24}, all, 0.9)
	for text, passes := range variantFilters {
		filter := must.Get(index.ParseFilter([]byte(text)))
		v.checkRecall(w, s, text, index.Query{Filter: filter, Exact: true}, passes, 1)
	}
}

// checkRecall judges hits by their distances, because twins tie.
func (v variant) checkRecall(w *ct.World, s *collection.Shard, name string, q index.Query, passes func(map[string]any) bool, least float64) {
	const queries, tolerance = 20, 1e-9
	var rows []index.Row
	for _, r := range w.Want {
		if r.Kind == index.Put && passes(r.Fields) {
			rows = append(rows, r)
		}
	}
	q.Fields = variantFieldNames
	source := rand.NewPCG(2, 2)
	found, wanted := 0, 0
	for range queries {
		query := v.vector(source, v.schema.Dim)
		truth := oracle.Nearest(v.schema.Metric, rows, query, index.DefaultK)
		hits, err := s.Index.Search(w.T.Context(), query, q)
		must.OK(w.T, err)
		if len(hits) != len(truth) || len(truth) == 0 {
			w.T.Fatalf("%s search: %d hits, want %d", name, len(hits), len(truth))
		}
		for _, hit := range hits {
			row := w.Want[hit.ID]
			if row.Vector == nil || !passes(row.Fields) || !reflect.DeepEqual(hit.Fields, row.Fields) {
				w.T.Fatalf("%s search: the hit %+v is the row %+v", name, hit, row)
			}
			distance := oracle.Distance(v.schema.Metric, query, row.Vector)
			if math.Abs(hit.Distance-distance) > tolerance*max(1, math.Abs(distance)) {
				w.T.Fatalf("%s search: row %s is at %v, want %v", name, hit.ID, hit.Distance, distance)
			}
			if distance <= truth[len(truth)-1].Distance+tolerance {
				found++
			}
		}
		wanted += len(truth)
	}
	if float64(found) < least*float64(wanted) {
		w.T.Errorf("%s search found %d of %d", name, found, wanted)
	}
}
