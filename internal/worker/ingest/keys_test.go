package ingest

import (
	"bytes"
	"encoding/binary"
	"os"
	"testing"

	"github.com/cairn-search/cairn/index"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/builder"
)

func TestRowsAreStoredWithTheServingModelsKeys(t *testing.T) {
	t.Parallel()
	r, source := newRig(t, 1, 1), synth.New(ct.Dim, 1)
	rows := ct.Puts(0, 1800, 0)
	for i := range rows {
		rows[i].Vector = source.Next()
	}
	r.send(0, 1, rows[:1200]...)
	stop := r.start(Config{})
	r.catchUp()
	stop()
	_, err := builder.Build(t.Context(), r.Collection, builder.Options{})
	must.OK(t, err)
	model, err := r.Model(t.Context(), r.Now().ServingPart(0))
	must.OK(t, err)

	r.send(0, 2, append([]index.Row{ct.Delete(0)}, rows[1200:]...)...)
	r.start(Config{})
	r.catchUp()
	segment, err := os.ReadFile(r.Files(".segment")[1])
	must.OK(t, err)
	for _, row := range rows[1200:] {
		key := model.Encode(row.Vector)
		if want := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64([]byte(row.ID), key.Model), key.Words); !bytes.Contains(segment, want) {
			t.Fatalf("row %s is not followed by its key", row.ID)
		}
	}
}
