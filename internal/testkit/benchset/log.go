package benchset

import (
	"context"
	"slices"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/objectstore"
)

const rowsPerSegment = 10000

// Log is a collection of one partition, written without Kafka.
type Log struct {
	*collection.Collection
	writer *collection.Writer
}

// NewLog creates the collection.
func NewLog(ctx context.Context, store objectstore.Store, name string, schema index.Schema, shards int) (*Log, error) {
	settings := collection.Settings{Name: name, Schema: schema, Topic: "none", Partitions: 1, Shards: shards}
	c, err := collection.Create(ctx, store, settings, nil)
	if err != nil {
		return nil, err
	}
	writer, err := c.NewWriter(ctx, 0)
	if err != nil {
		return nil, err
	}
	return &Log{c, writer}, nil
}

// Write plays ingest: it gives the rows versions, and commits them in segments.
func (l *Log) Write(ctx context.Context, rows []index.Row) error {
	for some := range slices.Chunk(rows, rowsPerSegment) {
		batch, start := l.Catalog().NewBatch(0), l.writer.Position()
		end := collection.Position{Offset: start.Offset + 1, Stamp: max(start.Stamp, time.Now().UnixMilli()), Writes: start.Writes + int64(len(some))}
		for i, row := range some {
			row.Version = index.Version{Stamp: end.Stamp, Offset: start.Offset, Row: int32(i)}
			if err := batch.Add(&row); err != nil {
				return err
			}
		}
		if err := l.writer.Append(ctx, end, []*collection.Batch{batch}); err != nil {
			return err
		}
	}
	return l.writer.Confirm(ctx)
}
