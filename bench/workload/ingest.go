package workload

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/apache/arrow/go/v17/arrow/array"
	"github.com/apache/arrow/go/v17/arrow/ipc"
	"github.com/apache/arrow/go/v17/arrow/memory"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

func init() {
	register("ingest", "Rows a second from a backlog in Kafka, beside a consumer that only copies them.", &ingest{})
}

type ingest struct {
	setFlags
	JSON bool `help:"Write each row as a JSON message, and not in Arrow batches."`

	*rig.Rig `kong:"-"`
	set      *benchkit.Set
}

func (w *ingest) run(ctx context.Context, out benchkit.Report) error {
	return w.withRig(ctx, realServers(), func(r *rig.Rig, set *benchkit.Set) error {
		w.Rig, w.set = r, set
		out.Line("MODEL\tUNTIL\tROWS/S\tA PLAIN COPY'S\tRATIO")
		for _, until := range []string{"stored", "searchable"} {
			if err := r.Create(ctx, until, 1); err != nil {
				return err
			}
			if err := w.race(ctx, out, until, false); err != nil {
				return err
			}
			if _, err := r.Build(ctx, until); err != nil {
				return err
			}
			// Ingest encodes by the snapshot's model, and each row replaces one.
			if err := w.race(ctx, out, until, true); err != nil {
				return err
			}
		}
		return nil
	})
}

// race puts the set in Kafka, and times the plain consumer and then the ingest worker on it. The collection's name
// says when the clock stops.
func (w *ingest) race(ctx context.Context, out benchkit.Report, name string, model bool) error {
	from, err := w.Kafka.Offsets(ctx, rig.Topic(name))
	if err != nil {
		return err
	}
	end, err := w.Produce(ctx, name, w.set.Rows(), w.put)
	if err != nil {
		return err
	}
	// The plain consumer gets the better of two tries, and warms Kafka and the page cache for both.
	first, firstErr := w.copyTopic(ctx, name, from, end)
	second, secondErr := w.copyTopic(ctx, name, from, end)
	if err := cmp.Or(firstErr, secondErr); err != nil {
		return fmt.Errorf("the plain consumer: %w", err)
	}
	took, err := w.timeIngest(ctx, name, end)
	if err != nil {
		return err
	}
	rows, copied := float64(w.set.Base.Len()), min(first, second).Seconds()
	out.Line("%t\t%s\t%.0f\t%.0f\t%.2f", model, name, rows/took.Seconds(), rows/copied, copied/took.Seconds())
	return nil
}

func (w *ingest) timeIngest(ctx context.Context, name string, end client.Offsets) (time.Duration, error) {
	searchable := name == "searchable"
	if searchable {
		query, err := w.Serve(name)
		if err != nil {
			return 0, err
		}
		defer query.Kill()
	}
	start := time.Now()
	worker, err := w.Ingest(name)
	if err != nil {
		return 0, err
	}
	if err := worker.AwaitStored(ctx, end); err != nil {
		return 0, err
	}
	if searchable {
		status, err := w.Client.Status(ctx, name, client.Receipt{Offsets: end})
		if err != nil {
			return 0, err
		}
		if status.Rows != w.set.Base.Len() {
			return 0, fmt.Errorf("the query worker has %d rows, want %d", status.Rows, w.set.Base.Len())
		}
	}
	took := time.Since(start)
	return took, worker.Stop()
}

// put writes as most producers do. The Go client would send whole numbers as bytes.
func (w *ingest) put(ctx context.Context, name string, rows []client.Row) (client.Receipt, error) {
	encode := arrowMessage
	if w.JSON {
		encode = jsonMessages
	}
	byPartition := map[int][]client.Row{}
	for _, row := range rows {
		p := protocol.PartitionOf(row.ID, w.Partitions)
		byPartition[p] = append(byPartition[p], row)
	}
	receipt := client.Receipt{Offsets: client.Offsets{}}
	for p, rows := range byPartition {
		records, err := encode(rows)
		if err != nil {
			return receipt, err
		}
		if receipt.Offsets[int32(p)], err = w.Kafka.Produce(ctx, rig.Topic(name), p, records...); err != nil {
			return receipt, err
		}
	}
	return receipt, nil
}

func jsonMessages(rows []client.Row) (records []stream.Record, _ error) {
	for _, row := range rows {
		value, err := json.Marshal(map[string]any{"id": row.ID, "vector": row.Vector})
		if err != nil {
			return nil, err
		}
		records = append(records, stream.Record{Value: value})
	}
	return records, nil
}

func arrowMessage(rows []client.Row) ([]stream.Record, error) {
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
	err := errors.Join(w.Write(b.NewRecord()), w.Close())
	return []stream.Record{{Value: value.Bytes()}}, err
}

// copyTopic times the plain consumer. That reads all partitions at once and stores the values unread, in large objects,
// fetching the next while one uploads.
func (w *ingest) copyTopic(ctx context.Context, name string, from []stream.Span, end client.Offsets) (time.Duration, error) {
	const prefix = "copies/"
	start := time.Now()
	group, groupCtx := errgroup.WithContext(ctx)
	for partition, next := range end {
		reader := w.Kafka.NewReader(rig.Topic(name), int(partition), from[partition].End)
		objects := make(chan []byte)
		group.Go(func() error {
			defer close(objects)
			return fetchObjects(groupCtx, reader, next, objects)
		})
		group.Go(func() error {
			n := 0
			for object := range objects {
				if err := w.Store.Create(groupCtx, fmt.Sprintf("%s%d-%d", prefix, partition, n), object); err != nil {
					return err
				}
				n++
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return 0, err
	}
	took := time.Since(start)
	for object, err := range w.Store.List(ctx, prefix, "") {
		if err == nil {
			err = w.Store.Delete(ctx, object.Key)
		}
		if err != nil {
			return 0, err
		}
	}
	return took, nil
}

func fetchObjects(ctx context.Context, reader *stream.Reader, end int64, objects chan<- []byte) error {
	const objectBytes = 8 << 20
	// Two buffers take turns: a send completes only once the upload before it has ended.
	var object, spare []byte
	for reader.Offset() < end {
		messages, err := reader.Fetch(ctx, time.Second)
		if err != nil {
			return err
		}
		for _, m := range messages {
			object = append(object, m.Value...)
		}
		if len(object) >= objectBytes || reader.Offset() >= end {
			select {
			case objects <- object:
				object, spare = spare[:0], object
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	return nil
}
