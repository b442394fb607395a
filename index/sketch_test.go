package index_test

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestAScanOfSketchesFindsWhatAnExactOneDoes(t *testing.T) {
	t.Parallel()
	corpus, schema := synth.NewCorpus(128, 5), index.Schema{Dim: 128, Metric: index.Cosine}
	// The crowd are too alike for codes to rank, and more than a scan keeps. The copies are twins.
	crowd, spread := corpus.Chunks(1, 300, 0.02), corpus.Chunks(6500, 1, 0.3)
	rows := numbered(slices.Concat(crowd, slices.Repeat(spread[:2], 50), spread, spread[:20]))
	queries := slices.Concat(crowd[:2], spread[:3], spread[6400:6403], synth.Blends(spread, 20, 4, 1))
	whole := snapshotBytes(t, schema, rows[:6400])
	for name, first := range map[string][]byte{"true": whole, "no": asFormat1(whole), "void": withVoidSketches(whole)} {
		x, _ := openAll(t, schema, index.OpenFile, first)
		must.OK(t, x.Apply(append(slices.Clone(rows[6400:]), index.Row{ID: "300", Kind: index.Delete}, index.Row{ID: "402", Kind: index.Delete})))
		var delta bytes.Buffer
		if kept := must.Get(build.Update(t.Context(), &delta, schema, x.Table(), build.Options{})); kept != 1 {
			t.Fatalf("the update kept %d files", kept)
		}
		x, _ = openAll(t, schema, index.OpenFile, first, delta.Bytes())
		must.OK(t, x.Apply([]index.Row{{ID: "0", Kind: index.Delete}, {ID: "6801", Kind: index.Delete}}))
		for _, filter := range []*index.Filter{nil, must.Get(index.ParseFilter([]byte(`{"n": {"$nin": [1, 301, 6800]}}`)))} {
			q := index.Query{K: 10, Filter: filter}
			got := must.Get(x.Scan(t.Context(), queries, slices.Repeat([]index.Query{q}, len(queries))))
			if same := reflect.DeepEqual(got, exactHits(t, x, queries, q)); same != (name != "void") {
				t.Errorf("with %s sketches in the first file and the filter %v, a scan equals exact search: %v", name, filter != nil, same)
			}
		}
	}
}

// withVoidSketches returns a file whose sketches put no row near anything, to show that a scan reads them.
func withVoidSketches(data []byte) []byte {
	data = bytes.Clone(data)
	sketches := must.Get(section.Format{Magic: "CAIRNIDX", Version: 3}.Parse(data, func(string) bool { return true })).Section("sketches")
	copy(sketches, bytes.Repeat([]byte{0xff}, len(sketches)))
	reseal(data)
	return data
}
