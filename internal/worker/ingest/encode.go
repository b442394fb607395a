package ingest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/stream"
)

// Decoder turns a message into rows, as arrowio.Topic.Decode does. It must give the same rows whenever it succeeds.
//
// Only an arrowio.Unreadable rejects the message. Any other error is taken to pass, as an outage of a schema registry
// would, and the message is tried again.
type Decoder func(ctx context.Context, topic arrowio.Topic, key, value []byte) ([]index.Row, []arrowio.Reject, error)

// A chunk ends with its fetch or at about this size, since compressed messages can swell.
const chunkBytes = 1 << 20

// fetched is a run of a partition, up to next. Offsets without a message are transaction markers,
// aborted records or skipped.
type fetched struct {
	messages []stream.Message
	next     int64
	skipped  int64
	epoch    int32 // as in a Position
}

// chunk is an encoded run of whole messages. A segment is made of one or more.
type chunk struct {
	batch    *segment.Batch
	rejects  [][]byte
	end      collection.Position
	oldest   time.Time // the first message's timestamp, if there is a message
	size     int64
	weight   int64 // held of the worker's buffer
	rejected rejectRun
}

// encoder turns one partition's messages into chunks.
type encoder struct {
	cat        *collection.Catalog
	partition  int
	pos        collection.Position // after the last message that was encoded
	decode     Decoder             // nil means the topic's own Decode
	assignKeys func([]index.Row)
}

// next encodes the first of f's messages, and takes them out. After an error the chunk has those before the one
// that could not be decoded, and is nil if there were none.
func (e *encoder) next(ctx context.Context, f *fetched) (_ *chunk, err error) {
	from, c := e.pos.Offset, &chunk{batch: e.cat.NewBatch(sizeHint(f.messages))}
	for ; len(f.messages) > 0 && c.size < chunkBytes; f.messages = f.messages[1:] {
		if err = e.add(ctx, c, f.messages[0]); err != nil {
			break
		}
	}
	if len(f.messages) == 0 {
		e.pos.Offset = f.next
	}
	if e.pos.Offset == from {
		return nil, err
	}
	e.pos.Skipped, e.pos.Epoch, f.skipped = e.pos.Skipped+f.skipped, f.epoch, 0
	c.end, c.weight = e.pos, max(c.size, int64(c.batch.Capacity()))
	return c, err
}

// sizeHint guesses the size of the chunk that starts with these messages.
func sizeHint(messages []stream.Message) (size int) {
	for i := 0; i < len(messages) && size < chunkBytes; i++ {
		size += len(messages[i].Value)
	}
	return size + size/8
}

func (e *encoder) rows(ctx context.Context, m stream.Message) ([]index.Row, []arrowio.Reject, error) {
	topic := arrowio.Topic{Schema: e.cat.Schema, Columns: arrowio.Columns{ID: e.cat.IDColumn, Vector: e.cat.VectorColumn}, Keyed: e.cat.Keyed}
	switch {
	case m.Err != nil:
		return nil, nil, m.Err
	case e.decode != nil:
		return e.decode(ctx, topic, m.Key, m.Value)
	}
	return topic.Decode(m.Key, m.Value)
}

// add puts a message's rows and rejects in c, and moves past it. After an error nothing has changed.
func (e *encoder) add(ctx context.Context, c *chunk, m stream.Message) error {
	rows, refused, err := e.rows(ctx, m)
	if _, unreadable := errors.AsType[arrowio.Unreadable](err); unreadable || m.Err != nil {
		rows, refused = nil, []arrowio.Reject{{Row: WholeMessage, Reason: err.Error()}}
	} else if err != nil {
		return fmt.Errorf("decoding the message at offset %d of partition %d: %w", m.Offset, e.partition, err)
	}
	e.pos.Offset, e.pos.Stamp = m.Offset+1, max(e.pos.Stamp, m.Time.UnixMilli())
	if c.oldest.IsZero() {
		c.oldest = m.Time
	}
	e.assignKeys(rows)
	writes, size := e.pos.Writes, c.batch.Size()
	for i := range rows {
		r := &rows[i]
		r.Version.Stamp, r.Version.Offset = e.pos.Stamp, m.Offset
		if err := c.batch.Add(r); err != nil {
			refused = append(refused, arrowio.Reject{Row: int(r.Version.Row), ID: r.ID, Reason: err.Error()})
		} else {
			e.pos.Writes++
		}
	}
	c.size += int64(c.batch.Size() - size)
	for _, r := range refused {
		value := Reject{Partition: e.partition, Offset: m.Offset, Row: r.Row, ID: r.ID, Reason: r.Reason}.encode(e.cat)
		c.rejects, c.size = append(c.rejects, value), c.size+int64(len(value))
		e.pos.Rejected++
	}
	if e.pos.Writes > writes {
		c.rejected = rejectRun{wrote: true}
	} else if len(refused) > 0 {
		c.rejected.extend(rejectRun{length: 1, first: m.Offset, reason: refused[len(refused)-1].Reason})
	}
	return nil
}
