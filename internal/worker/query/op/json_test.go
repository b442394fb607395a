package op

import (
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

// sameJSON fails unless got reads as what encoding/json writes for want.
func sameJSON(t *rapid.T, got []byte, want any) {
	wantText, err := json.Marshal(want)
	var a, b any
	if err := errors.Join(err, json.Unmarshal(got, &a), json.Unmarshal(wantText, &b)); err != nil {
		t.Fatalf("%s: %v", got, err)
	}
	if diff := cmp.Diff(b, a); diff != "" {
		t.Fatal(diff)
	}
}

func TestAppendAgreesWithEncodingJSON(t *testing.T) {
	value := rapid.OneOf(rapid.String().AsAny(), rapid.Int64().AsAny(), rapid.Uint64().AsAny(), rapid.Float64().AsAny(),
		rapid.Bool().AsAny(), rapid.SliceOf(rapid.String()).AsAny(), rapid.Just([]any{1.5, nil, []any{"a"}, map[string]any{"b": true}}).AsAny(),
		rapid.Just(time.Unix(1e9, 5).UTC()).AsAny())
	rapid.Check(t, func(t *rapid.T) {
		fields := rapid.MapOfN(rapid.String(), value, 0, 20).Draw(t, "fields")
		hit := protocol.Hit{ID: rapid.String().Draw(t, "id"), Distance: rapid.Float64().Draw(t, "distance"), Fields: fields}
		hit.Vector, hit.Group = rapid.SliceOfN(rapid.Float32(), 0, 3).Draw(t, "returned"), value.Draw(t, "group")
		sameJSON(t, appendHit(nil, relayed(t, index.Hit(hit))), hit)
		record := protocol.Record{ID: hit.ID, Vector: rapid.SliceOfN(rapid.Float32(), 1, 8).Draw(t, "vector"), Fields: fields}
		sameJSON(t, appendRecord(nil, relayed(t, index.Hit{ID: record.ID, Vector: record.Vector, Fields: fields})), record)
	})
}

// relayed returns a hit's row as another worker gets it.
func relayed(t *rapid.T, hit index.Hit) *row {
	var writer rowWriter
	sent, got := writer.row(hit), new(row)
	data, err := encoding.Marshal(sent)
	if err := errors.Join(err, decoding.Unmarshal(data, got)); err != nil || got.Group != sent.Group {
		t.Fatalf("%+v arrived as %+v: %v", sent, got, err)
	}
	return got
}
