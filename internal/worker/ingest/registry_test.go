package ingest

import (
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/avro"
	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

const rowSchema = `{"type": "record", "name": "Row", "fields": [
	{"name": "id", "type": "string"}, {"name": "vector", "type": {"type": "array", "items": "float"}}, {"name": "x", "type": "double"}]}`

var rowCodec = avro.MustParse(rowSchema)

// avroRow writes a row under the schema id 1.
func avroRow(row index.Row) []byte {
	return must.Get(rowCodec.AppendEncode([]byte{0, 0, 0, 0, 1}, map[string]any{"id": row.ID, "vector": row.Vector, "x": row.Fields["x"]}))
}

func (r *rig) sendAvro(partition int, row index.Row) {
	r.Expect(r.sendValue(partition, 1, avroRow(row)), []index.Row{row})
}

func newRegistry(t testing.TB) (*srfake.Registry, *registry.Registry) {
	fake := srfake.New()
	t.Cleanup(fake.Close)
	return fake, must.Get(registry.New(registry.Config{URLs: []string{fake.URL()}}))
}

const quickPoll = 20 * time.Millisecond

// wantNoLoss waits for all that was sent to be rows.
func (r *rig) wantNoLoss() {
	r.T.Helper()
	r.catchUp()
	if rejects, stops := r.rejects(), r.Now().Stops; len(rejects)+len(stops) > 0 {
		r.T.Errorf("rejects %v, stops %v", rejects, stops)
	}
}

func TestARegistryOutageHoldsUpOnlyItsPartitionsAndRejectsNothing(t *testing.T) {
	t.Parallel()
	// More partitions wait than there are cores, so the last would starve if they held any.
	waiting := runtime.GOMAXPROCS(0) + 1
	r := newRig(t, waiting+1, 1)
	for p := range waiting {
		r.send(p, 1, ct.Put(fmt.Sprint("before ", p), 1))
		r.sendAvro(p, ct.Put(fmt.Sprint("registered ", p), 1))
		r.send(p, 1, ct.Delete(fmt.Sprint("before ", p)))
	}
	fake, schemas := newRegistry(t)
	fake.SeedSchema(r.topic+"-value", 1, 1, sr.Schema{Schema: rowSchema})
	answer := make(chan struct{})
	fake.Intercept(func(w http.ResponseWriter, req *http.Request) bool {
		select {
		case <-answer:
		case <-req.Context().Done():
		}
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	})
	reg := prometheus.NewRegistry()
	r.start(Config{Registerer: reg, Registry: schemas, Poll: quickPoll})
	r.send(waiting, 1, ct.Put("elsewhere", 1))
	must.Eventually(t, "a silent registry has not held up the other partition", func() bool { return must.Get(r.Ends(t.Context())).At(waiting).Offset == 1 })

	close(answer)
	for p := range waiting {
		if reason := stopped(r, p); !strings.Contains(reason, "offset 1") || !strings.Contains(reason, "503") {
			t.Errorf("reason: %s", reason)
		}
	}
	must.Eventually(t, "each partition has stored its first message, and no more", func() bool {
		return !slices.ContainsFunc(must.Get(r.Ends(t.Context())), func(end collection.Position) bool { return end.Offset != 1 || end.Writes != 1 })
	})
	if ct.Metric(t, reg, "cairn_ingest_errors_total") == 0 || ct.Metric(t, reg, "cairn_ingest_stopped") != float64(waiting) {
		t.Error("the metrics do not show the outage")
	}
	fake.ClearInterceptors()
	r.wantNoLoss()
	if ct.Metric(t, reg, "cairn_ingest_stopped") != 0 {
		t.Error("the metric still shows a stop")
	}
}

func TestAMessageOfAnUnknownSchemaIsRejected(t *testing.T) {
	t.Parallel()
	_, empty := newRegistry(t)
	for cause, schemas := range map[string]*registry.Registry{"no --schema-registry is set": nil, "does not have it": empty} {
		r := newRig(t, 1, 1)
		r.sendValue(0, 1, avroRow(ct.Put("stray", 1)))
		r.send(0, 1, ct.Put("after", 1))
		r.start(Config{Registry: schemas})
		r.catchUp()
		if got := r.rejects(); len(got) != 1 || got[0].Cause != message.Unreadable || !strings.Contains(got[0].Reason, cause) {
			t.Errorf("rejects: %v", got)
		}
	}
}

func TestBadBytesAndUnusedKeysDoNotStopAPartition(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	fake, schemas := newRegistry(t)
	fake.SeedSchema(r.topic+"-value", 1, 1, sr.Schema{Schema: rowSchema})
	r.sendValue(0, 1, avroRow(ct.Put("cut off", 1))[:20])
	r.sendValue(0, 1, []byte("\x00stray bytes"))
	row := ct.Put("has its own id", 1)
	r.Expect(r.sendKeyed(0, 1, []byte("\x00\x00\x00\x00\x63a binary key"), avroRow(row)), []index.Row{row})
	r.start(Config{Registry: schemas})
	r.catchUp()
	if got := r.rejects(); len(got) != 2 {
		t.Errorf("rejects: %v", got)
	}
}
