package collection_test

import (
	"bytes"
	"encoding/binary"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// segmentFormats counts the store's segments by their formats.
func segmentFormats(w *ct.World) map[uint32]int {
	counts := map[uint32]int{}
	for _, path := range w.Files(".segment") {
		counts[binary.LittleEndian.Uint32(must.Get(os.ReadFile(path))[8:])]++
	}
	return counts
}

func TestACollectionLeavesFormat1OnlyAtItsNextBuild(t *testing.T) {
	ctx, w := t.Context(), openFixture(t, format1Dir, format1Log())
	var abandoned *collection.Draft
	for _, step := range []struct {
		name string
		do   func()
	}{
		// These rows lie outside the range of the built ones, and would call for a full build.
		{"an append", func() { w.Append(0, 6000, append(deletes(2550, 2650), ct.Delete("uint8"), ct.Delete("int8"))...) }},
		{"a new partition", func() { w.Append(2, 6000, ct.Delete(300)) }},
		{"a stop", func() { must.OK(t, w.MarkStopped(ctx, collection.Stop{Partition: 1, Reason: "test"})) }},
		{"a claim", func() { abandoned = stage(w, w.Collection, 0) }},
		{"a renewal", func() { must.OK(t, abandoned.Renew(ctx)) }},
		{"a rollback", func() { must.OK(t, w.Rollback(ctx, 1)) }},
		{"a build that lost", func() { _, err := abandoned.Publish(ctx); must.Be(t, err, collection.ErrSuperseded) }},
		{"a clean-up", func() { w.Skew(time.Hour); purge(w) }},
		{"a build of nothing", func() { extend(w) }},
	} {
		step.do()
		stored := must.Get(os.ReadFile(w.CatalogPath()))
		if w.Format() != 1 || segmentFormats(w)[2] > 0 || len(w.Files(".manifest")) > 0 || !bytes.Contains(stored, []byte(`"parts":[{"shard":0`)) {
			t.Fatalf("after %s the segments have the formats %v, and the catalog is %s", step.name, segmentFormats(w), stored)
		}
	}
	w.Check()

	// An ingest worker learns of the new format only when it next reads the catalog.
	unaware := must.Get(w.Open(w.Store).NewWriter(ctx, 1))
	old := w.Now().Version(1)
	v := publish(w)
	for shard, p := range v.Parts {
		if !slices.Equal(p.Earlier, old.Part(shard).Files()) {
			t.Errorf("shard %d is not a delta on its format 1 file: %v", shard, p.Files())
		}
	}
	end, batch := w.Message(1, unaware.Position(), 7000, ct.Puts(0, 200, 0)...)
	must.OK(t, unaware.Append(ctx, end, []*collection.Batch{batch}))
	w.Append(1, 8000, ct.Puts(100, 300, 1)...)
	if formats := segmentFormats(w); w.Format() != 2 || formats[2] != 1 || len(w.Files(".manifest")) != 1 {
		t.Fatalf("after a build the catalog has format %d, and the segments %v", w.Format(), formats)
	}
	w.Check()

	must.OK(t, w.Rollback(ctx, 1))
	purge(w)
	w.Check()
	if w.Format() != 2 {
		t.Error("a rollback went back to format 1, whose readers would refuse the newer segments")
	}
}
