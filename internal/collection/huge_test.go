package collection_test

import (
	"bytes"
	"encoding/binary"
	"flag"
	"io"
	"testing"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var huge = flag.Bool("huge", false, "pad the part in TestPaddedPart past 5 GiB, which needs 11 GiB of disk")

// The padding is a skippable section in front, so that the index itself lies at the far end of the file.
func TestPaddedPart(t *testing.T) {
	mebibytes := 1
	if *huge {
		mebibytes = 5<<10 + 1
	}
	ctx, w := t.Context(), ct.New(t, 1, 1)
	w.Append(0, 1, ct.Puts(0, 50, 0)...)
	s := load(w, w.Collection, 0)
	var small bytes.Buffer
	err := build.Write(ctx, &small, w.Catalog().Schema, s.Index.Table(), build.Options{})
	must.OK(t, err)
	format := section.Format{Magic: string(small.Bytes()[:8]), Version: binary.LittleEndian.Uint32(small.Bytes()[8:])}
	var names []string
	file, err := format.Parse(small.Bytes(), func(name string) bool { names = append(names, name); return true })
	must.OK(t, err)

	tiny, err := collection.CacheConfig{Dir: t.TempDir(), MaxBytes: 1}.Open() // keeps nothing, so the load downloads
	must.OK(t, err)
	draft, err := w.NewDraft(ctx, tiny, []int{0}, true)
	must.OK(t, err)
	must.OK(t, draft.Stage(s, keepDeletes, func(out io.Writer, _ int64) (int, error) {
		padded := format.NewWriter(out)
		padded.BeginSkippable("padding")
		for i := range mebibytes {
			padded.Append(bytes.Repeat([]byte{byte(i)}, 1<<20))
		}
		for _, name := range names {
			padded.Add(name, file.Section(name))
		}
		return 0, padded.Close()
	}))
	version, err := draft.Publish(ctx)
	must.OK(t, err)
	draft.Close(ctx)
	w.Cache = tiny
	cold := load(w, w.Collection, 0)
	w.CheckShard(cold)
	if cold.Version != 1 || version.Size() < int64(mebibytes)<<20 {
		t.Errorf("loaded version %d, of %d bytes", cold.Version, version.Size())
	}
}
