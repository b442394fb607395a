package ingest

import (
	"encoding/json"
	"strconv"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/stream"
)

// wide returns an empty collection, and rows for it.
func wide(b *testing.B, dim, n int) (*ct.World, []index.Row) {
	w, s := ct.New(b, 1, 1), ct.Settings(1, 1)
	s.Name, s.Dim = "wide", dim
	w.Collection = must.Get(collection.Create(b.Context(), w.Store, s, nil, false))
	rows := make([]index.Row, n)
	for i, v := range synth.New(dim, 1).Take(n) {
		rows[i] = index.Row{ID: strconv.Itoa(i), Vector: v}
	}
	return w, rows
}

// encodeAll is the work between Kafka and the store, on one core.
func encodeAll(b *testing.B, w *ct.World, schemas *registry.Registry, messages []stream.Message) {
	p := &partition{feed: newWorker(Config{}).newFeed(w.Collection)}
	p.cores = make(chan struct{}, 1)
	p.loadModels(b.Context())
	var rows int64
	for b.Loop() {
		e := newEncoder(w.Catalog(), 0, collection.Position{}, schemas)
		e.assignKeys = p.assignKeys
		for f := (fetched{messages: messages, next: int64(len(messages))}); len(f.messages) > 0; {
			c := must.Get(e.next(b.Context(), &f))
			if len(c.rejects) > 0 {
				b.Fatalf("rejected: %s", c.rejects[0])
			}
			c.recycle()
		}
		rows += e.pos.Writes
	}
	b.ReportMetric(float64(rows)/b.Elapsed().Seconds(), "rows/s")
}

func inArrow(b *testing.B, rows []index.Row) (stream.Message, int) {
	_, value, n, err := (arrowio.Topic{}).Encode(rows, 1<<20)
	must.OK(b, err)
	return stream.Message{Value: value}, n
}

// BenchmarkEncode reads Arrow of 128 dimensions.
func BenchmarkEncode(b *testing.B) {
	w, rows := wide(b, 128, 20_000)
	batch, _ := inArrow(b, rows)
	run := func(b *testing.B) { encodeAll(b, w, nil, []stream.Message{batch}) }
	b.Run("without a model", run)
	w.Append(0, 1, rows...)
	must.Get(builder.Build(b.Context(), w.Collection, builder.Options{}))
	b.Run("with a model", run)
}

// BenchmarkFormats reads the same rows of 384 dimensions: in one batch of Arrow, and otherwise one to a message.
func BenchmarkFormats(b *testing.B) {
	w, rows := wide(b, 384, 1000)
	for i := range rows {
		rows[i].Fields = map[string]any{"x": float64(i) / 4}
	}
	fake, schemas := newRegistry(b)
	fake.SeedSchema("rows", 1, 1, sr.Schema{Schema: rowSchema})
	batch, n := inArrow(b, rows)
	var inJSON, inAvro []stream.Message
	for i, row := range rows[:n] {
		text := must.Get(json.Marshal(map[string]any{"id": row.ID, "vector": row.Vector, "x": row.Fields["x"]}))
		inJSON, inAvro = append(inJSON, stream.Message{Offset: int64(i), Value: text}), append(inAvro, stream.Message{Offset: int64(i), Value: avroRow(row)})
	}
	b.Run("arrow", func(b *testing.B) { encodeAll(b, w, schemas, []stream.Message{batch}) })
	b.Run("json", func(b *testing.B) { encodeAll(b, w, schemas, inJSON) })
	b.Run("avro", func(b *testing.B) { encodeAll(b, w, schemas, inAvro) })
}
