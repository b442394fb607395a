package repair_test

import (
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin/repair"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestARepairWithoutItsSchemasEndsAndLosesNothing(t *testing.T) {
	t.Parallel()
	fake := srfake.New()
	t.Cleanup(fake.Close)
	fake.SeedSchema("rows", 1, 1, sr.Schema{Schema: `{"type": "record", "name": "Row", "fields": [
		{"name": "id", "type": "string"}, {"name": "_deleted", "type": "boolean"}]}`})
	connect := func() *registry.Registry { return must.Get(registry.New(registry.Config{URLs: []string{fake.URL()}})) }
	r := newRig(t, 1, 1)
	r.stopIngest()
	r.schemas = connect()
	r.startIngest()
	r.write(0, ct.Put("a", 1))
	r.Expect(index.Version{Stamp: r.clock, Offset: r.produce(0, r.clock, []byte("\x00\x00\x00\x00\x01\x02a\x01"))}, []index.Row{ct.Delete("a")})
	r.catchUp()
	r.write(0, ct.Put("b", 1))
	r.stopIngest()
	remove(t, r.Files(".segment")[1])

	before := contents(r.World)
	fake.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	})
	_, err := r.run(t.Context(), r.World, r.Store, repair.Config{Registry: connect()})
	must.Say(t, err, "503")
	if report := must.Get(r.run(t.Context(), r.World, r.Store, repair.Config{})); !strings.Contains(fmt.Sprint(report.Missing), "--schema-registry") {
		t.Errorf("without a registry: %+v", report)
	}
	if !maps.Equal(before, contents(r.World)) {
		t.Error("the store was changed")
	}
	fake.ClearInterceptors()
	r.mend(repair.Config{Registry: connect()}, "refill rebuild")
}

// held is all that a cold start finds under some ids.
type held struct {
	Rows   map[string]index.Row
	Doubts [4]int
}

func heldIn(w *ct.World, ids ...string) held {
	shard := must.Get(w.Open(w.Store).Load(w.T.Context(), ct.NewCache(w.T), 0))
	defer shard.Close()
	h := held{Rows: map[string]index.Row{}}
	for _, id := range ids {
		row, found, err := shard.Index.Lookup(id)
		must.OK(w.T, err)
		if row.Key, row.Version.Stamp, row.Patched.Stamp = (index.Key{}), 0, 0; found { // which depend on when a message was read
			h.Rows[id] = row
		}
	}
	for i, doubted := range shard.Index.Stats().Doubts {
		h.Doubts[i] = doubted.IDs
	}
	return h
}

func TestEveryKindOfWriteIsReplayedToTheSameRows(t *testing.T) {
	t.Parallel()
	const (
		source = `"source": {"connector": "postgresql"}`
		vector = `"vector": [1, 2, 3, 4]`
	)
	r := newRig(t, 1, 1)
	for i, value := range []string{
		`{"id": "truncated", ` + vector + `}`,
		`{"op": "t", ` + source + `}`,
		`[{"id": "patched", "x": 1, "y": 1, ` + vector + `}, {"id": "updated", "text": "long", ` + vector + `},
			{"id": "withheld", ` + vector + `}, {"id": "expired", ` + vector + `}, {"id": "renewed", ` + vector + `}]`,
		`[{"id": "patched", "x": 2, "y": null, "_patch": true}, {"id": "absent", "x": 2, "_patch": true}]`,
		`{"id": "no vector", "vector": null}`,
		`{"op": "u", ` + source + `, "after": {"id": "updated", "x": 3, "text": "__debezium_unavailable_value", "vector": null}}`,
		`{"op": "u", ` + source + `, "after": {"id": "withheld", "vector": [1]}}`,
		`[{"id": "expired", "_deleted": {"before": 3}}, {"id": "renewed", "_deleted": {"before": 2}}]`,
		`{"id": "from the future", ` + vector + `}`,
		`{"id": "last", ` + vector + `}`,
	} {
		stamp := r.clock + int64(i)
		if i == 8 {
			stamp = time.Now().Add(time.Hour).UnixMilli()
		}
		r.produce(0, stamp, []byte(value))
		r.catchUp()
	}
	r.stopIngest()
	ids := []string{"patched", "updated", "renewed", "no vector", "from the future", "last", "truncated", "withheld", "expired", "absent"}
	want := heldIn(r.World, ids...)
	if rows := want.Rows; len(rows) != 6 || !reflect.DeepEqual(rows["patched"].Fields, map[string]any{"x": int64(2)}) ||
		rows["updated"].Fields["text"] != "long" || !rows["no vector"].NoVector || want.Doubts != [4]int{1, 0, 1, 0} {
		t.Fatalf("ingest has made %+v", want)
	}

	// Each segment is lost by itself, and then all but the last.
	last := len(r.Files(".segment")) - 1
	for i := range last + 1 {
		w := r.Fork(t)
		lost := w.Files(".segment")[i : i+1]
		if i == last {
			lost = w.Files(".segment")[:last]
		}
		for _, path := range lost {
			remove(t, path)
		}
		report := must.Get(r.run(t.Context(), w, w.Store, repair.Config{}))
		if len(report.Steps) == 0 || len(report.Missing) > 0 {
			t.Fatalf("without %q: %+v", lost, report)
		}
		if got := heldIn(w, ids...); !reflect.DeepEqual(got, want) {
			t.Errorf("without %q:\ngot  %+v\nwant %+v", lost, got, want)
		}
	}
}
