package protocol

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/nats-io/nats.go/micro"
	"pgregory.net/rapid"

	"github.com/cairn-search/cairn/index"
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
		rapid.Bool().AsAny(), rapid.SliceOf(rapid.String()).AsAny(), rapid.Just(time.Unix(1e9, 5).UTC()).AsAny())
	rapid.Check(t, func(t *rapid.T) {
		fields := rapid.MapOfN(rapid.String(), value, 0, 20).Draw(t, "fields")
		hit := Hit{ID: rapid.String().Draw(t, "id"), Distance: rapid.Float64().Draw(t, "distance"), Fields: fields}
		hit.Vector, hit.Group = rapid.SliceOfN(rapid.Float32(), 0, 3).Draw(t, "returned"), value.Draw(t, "group")
		sameJSON(t, AppendHit(nil, index.Hit(hit)), hit)
		failed := Errorf(BadRequest, "%s", hit.ID)
		sameJSON(t, AppendFailure(nil, failed), Result{Hits: []Hit{}, Error: failed})
		record := Record{ID: hit.ID, Vector: rapid.SliceOfN(rapid.Float32(), 1, 8).Draw(t, "vector"), Fields: fields}
		sameJSON(t, AppendRecord(nil, record), record)
	})
}

func TestErrorTextStaysInItsHeader(t *testing.T) {
	failed := Errorf(BadRequest, "a\r\nStatus: 503\r\n%s", strings.Repeat("é", 5000))
	msg := failed.Msg("reply")
	if header := msg.Header.Get(micro.ErrorHeader); strings.ContainsAny(header, "\r\n") || msg.Size() > 4096 {
		t.Errorf("%d bytes, with the header %q", msg.Size(), header)
	}
	if got := ErrorOf(msg); *got != *failed || !errors.Is(got, BadRequest) {
		t.Errorf("got %+v", got)
	}
}

func TestLower(t *testing.T) {
	shared := Offsets{0: 5, 1: 9, 2: 4}
	p := Position{Snapshot: 3, Offsets: shared, MissingShards: []int{2}}
	p.Lower(Position{Snapshot: 2, Offsets: Offsets{0: 7, 1: 8, 3: 1}, MissingShards: []int{1, 2}})
	if diff := cmp.Diff(Position{Snapshot: 2, Offsets: Offsets{0: 5, 1: 8}, MissingShards: []int{1, 2}}, p); diff != "" {
		t.Error(diff)
	}
	if shared[1] != 9 {
		t.Error("Lower changed a map that it does not own")
	}
}

func TestCheckName(t *testing.T) {
	for _, name := range []string{"a", "7", "Products_v2-eu", strings.Repeat("a", maxNameBytes)} {
		if err := CheckName(name); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{"", "a.b", "*", ">", "a b", "a\n", "../a", "a/b", "-a", "é", strings.Repeat("a", maxNameBytes+1)} {
		if CheckName(name) == nil {
			t.Errorf("%q passed", name)
		}
	}
}
