package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/apache/arrow/go/v17/arrow/array"
	"github.com/apache/arrow/go/v17/arrow/ipc"
	"github.com/apache/arrow/go/v17/arrow/memory"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

// produce writes every row of the data set to Kafka.
func (r *rig) produce(ctx context.Context, name string) (client.Offsets, error) {
	batch := r.rowsPerPut()
	put := r.putFloat32
	if r.narrow {
		batch *= 8 // the client cuts its own messages
		put = func(ctx context.Context, name string, rows []client.Row) (client.Offsets, error) {
			receipt, err := r.client.Put(ctx, name, rows)
			return receipt.Offsets, err
		}
	} else if r.oneRowJSON {
		put = r.putJSON
	}
	all := client.Offsets{}
	for rows := range slices.Chunk(r.data.rows, batch) {
		receipt, err := put(ctx, name, rows)
		if err != nil {
			return nil, err
		}
		all.Merge(receipt)
	}
	return all, nil
}

// rowsPerPut is enough for a message of 512 KiB in float32 to each partition, which every broker accepts.
func (r *rig) rowsPerPut() int { return r.partitions * max(1, (512<<10)/(4*r.data.Dim+16)) }

// putFloat32 writes as most producers do. The Go client would send whole numbers as bytes.
func (r *rig) putFloat32(ctx context.Context, name string, rows []client.Row) (client.Offsets, error) {
	byPartition := map[int][]client.Row{}
	for _, row := range rows {
		p := protocol.PartitionOf(row.ID, r.partitions)
		byPartition[p] = append(byPartition[p], row)
	}
	receipt := client.Offsets{}
	for p, rows := range byPartition {
		value, err := float32Message(rows)
		if err != nil {
			return nil, err
		}
		if receipt[int32(p)], err = r.kafka.Produce(ctx, collection.DefaultTopic(name), p, stream.Record{Value: value}); err != nil {
			return nil, err
		}
	}
	return receipt, nil
}

// putJSON writes each row as a message, with the shortest digits that give back its float32 values.
func (r *rig) putJSON(ctx context.Context, name string, rows []client.Row) (_ client.Offsets, err error) {
	byPartition := map[int][][]byte{}
	for _, row := range rows {
		value, err := json.Marshal(map[string]any{"id": row.ID, "vector": row.Vector})
		if err != nil {
			return nil, err
		}
		p := protocol.PartitionOf(row.ID, r.partitions)
		byPartition[p] = append(byPartition[p], value)
	}
	receipt := client.Offsets{}
	for p, values := range byPartition {
		if receipt[int32(p)], err = r.kafka.Produce(ctx, collection.DefaultTopic(name), p, stream.Unkeyed(values...)...); err != nil {
			return nil, err
		}
	}
	return receipt, nil
}

func float32Message(rows []client.Row) ([]byte, error) {
	schema := arrow.NewSchema([]arrow.Field{
		{Name: "id", Type: arrow.BinaryTypes.String},
		{Name: "vector", Type: arrow.FixedSizeListOf(int32(len(rows[0].Vector)), arrow.PrimitiveTypes.Float32)},
	}, nil)
	b := array.NewRecordBuilder(memory.DefaultAllocator, schema)
	ids, vectors := b.Field(0).(*array.StringBuilder), b.Field(1).(*array.FixedSizeListBuilder)
	elements := vectors.ValueBuilder().(*array.Float32Builder)
	elements.Reserve(len(rows) * len(rows[0].Vector))
	for _, row := range rows {
		ids.Append(row.ID)
		vectors.Append(true)
		elements.AppendValues(row.Vector, nil)
	}
	var value bytes.Buffer
	w := ipc.NewWriter(&value, ipc.WithSchema(schema))
	err := errors.Join(w.Write(b.NewRecord()), w.Close())
	return value.Bytes(), err
}
