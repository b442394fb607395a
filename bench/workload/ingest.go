package workload

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/apache/arrow/go/v17/arrow/array"
	"github.com/apache/arrow/go/v17/arrow/ipc"
	"github.com/apache/arrow/go/v17/arrow/memory"
	"github.com/twmb/avro"
	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

func init() {
	register("ingest", "Rows a second from a backlog in Kafka, beside a consumer that only copies them.", &ingest{})
}

type ingest struct {
	onSet
	JSON bool `xor:"format" help:"Write each row as a JSON message, and not in Arrow batches."`
	Avro bool `xor:"format" help:"Write each row as an Avro message, under a schema registry."`

	schemas *srfake.Registry
}

func (w *ingest) run(ctx context.Context, out benchkit.Report) {
	w.schemas = srfake.New()
	defer w.schemas.Close()
	w.schemas.SeedSchema("Row", 1, 1, sr.Schema{Schema: avroSchema})
	w.withRig(ctx, out, realServers(), func() {
		out.Line("MODEL\tUNTIL\tROWS/S\tA PLAIN COPY'S\tRATIO")
		for _, until := range []string{"stored", "searchable"} {
			w.Create(until, 1)
			w.race(until, false)
			w.Build(until)
			// Ingest encodes by the snapshot's model, and each row replaces one.
			w.race(until, true)
		}
	})
}

// race puts the set in Kafka, and times the plain consumer and then the ingest worker on it. The collection's name
// says when the clock stops.
func (w *ingest) race(name string, model bool) {
	topic := collection.DefaultTopic(name)
	from := rig.Must(w.Kafka.Offsets(w.Ctx, topic))
	end := w.Produce(name, w.set.Rows(), w.put)
	// The plain consumer gets the better of two tries, and warms Kafka and the page cache for both.
	copied := min(w.copyTopic(topic, from, end), w.copyTopic(topic, from, end)).Seconds()
	rows, took := float64(w.set.Base.Len()), w.timeIngest(name, end).Seconds()
	w.out.Line("%t\t%s\t%.0f\t%.0f\t%.2f", model, name, rows/took, rows/copied, copied/took)
}

func (w *ingest) timeIngest(name string, end client.Offsets) time.Duration {
	searchable := name == "searchable"
	if searchable {
		query := w.Serve(name)
		defer query.Kill()
	}
	start := time.Now()
	worker := w.Ingest(name, "--schema-registry", w.schemas.URL())
	worker.AwaitStored(w.Ctx, end)
	if searchable {
		status := rig.Must(w.Client.Status(w.Ctx, name, client.Receipt{Offsets: end}))
		if status.Rows != w.set.Base.Len() {
			rig.Failf("the query worker has %d rows, want %d", status.Rows, w.set.Base.Len())
		}
	}
	took := time.Since(start)
	worker.Stop()
	return took
}

// put writes as most producers do. The Go client would send whole numbers as bytes.
func (w *ingest) put(name string, rows []client.Row) client.Receipt {
	encode := arrowMessage
	if w.JSON {
		encode = jsonMessages
	} else if w.Avro {
		encode = avroMessages
	}
	byPartition := map[int][]client.Row{}
	for _, row := range rows {
		p := protocol.PartitionOf(row.ID, w.Partitions)
		byPartition[p] = append(byPartition[p], row)
	}
	receipt := client.Receipt{Offsets: client.Offsets{}}
	for p, rows := range byPartition {
		receipt.Offsets[int32(p)] = rig.Must(w.Kafka.Produce(w.Ctx, collection.DefaultTopic(name), p, encode(rows)...))
	}
	return receipt
}

func jsonMessages(rows []client.Row) (records []stream.Record) {
	for _, row := range rows {
		value := rig.Must(json.Marshal(map[string]any{"id": row.ID, "vector": row.Vector}))
		records = append(records, stream.Record{Value: value})
	}
	return records
}

const avroSchema = `{"type": "record", "name": "Row", "fields": [
	{"name": "id", "type": "string"}, {"name": "vector", "type": {"type": "array", "items": "float"}}]}`

func avroMessages(rows []client.Row) (records []stream.Record) {
	schema := avro.MustParse(avroSchema)
	for _, row := range rows {
		frame := []byte{0, 0, 0, 0, 1}
		records = append(records, stream.Record{Value: rig.Must(schema.AppendEncode(frame, map[string]any{"id": row.ID, "vector": row.Vector}))})
	}
	return records
}

func arrowMessage(rows []client.Row) []stream.Record {
	schema := arrow.NewSchema([]arrow.Field{
		{Name: "id", Type: arrow.BinaryTypes.String},
		{Name: "vector", Type: arrow.FixedSizeListOf(int32(len(rows[0].Vector)), arrow.PrimitiveTypes.Float32)},
	}, nil)
	b := array.NewRecordBuilder(memory.DefaultAllocator, schema)
	ids, vectors := b.Field(0).(*array.StringBuilder), b.Field(1).(*array.FixedSizeListBuilder)
	for _, row := range rows {
		ids.Append(row.ID)
		vectors.Append(true)
		vectors.ValueBuilder().(*array.Float32Builder).AppendValues(row.Vector, nil)
	}
	var value bytes.Buffer
	w := ipc.NewWriter(&value, ipc.WithSchema(schema))
	rig.Check(errors.Join(w.Write(b.NewRecord()), w.Close()))
	return []stream.Record{{Value: value.Bytes()}}
}

// copyTopic times the plain consumer. That reads all partitions at once and stores the values unread, in large objects,
// fetching the next while one uploads.
func (w *ingest) copyTopic(topic string, from []stream.Span, end client.Offsets) time.Duration {
	const prefix = "copies/"
	start, group := time.Now(), w.NewGroup()
	for partition, next := range end {
		reader := w.Kafka.NewReader(topic, int(partition), from[partition].End)
		objects := make(chan []byte)
		group.Go(func() {
			defer close(objects)
			fetchObjects(w.Ctx, reader, next, objects)
		})
		group.Go(func() {
			n := 0
			for object := range objects {
				rig.Check(w.Store.Create(w.Ctx, fmt.Sprintf("%s%d-%d", prefix, partition, n), object))
				n++
			}
		})
	}
	group.Wait()
	took := time.Since(start)
	for object, err := range w.Store.List(w.Ctx, prefix, "") {
		rig.Check(err)
		rig.Check(w.Store.Delete(w.Ctx, object.Key))
	}
	return took
}

func fetchObjects(ctx context.Context, reader *stream.Reader, end int64, objects chan<- []byte) {
	const objectBytes = 8 << 20
	// Two buffers take turns: a send completes only once the upload before it has ended.
	var object, spare []byte
	for reader.Offset() < end {
		for _, m := range rig.Must(reader.Fetch(ctx, time.Second)) {
			object = append(object, m.Value...)
		}
		if len(object) >= objectBytes || reader.Offset() >= end {
			select {
			case objects <- object:
				object, spare = spare[:0], object
			case <-ctx.Done():
				return
			}
		}
	}
}
