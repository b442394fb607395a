package ingest

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/stream"
)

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
	causes   []message.Cause // of the rejects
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
	decoder    *message.Decoder
	schemas    registry.Reader
	assignKeys func([]index.Row)
	lastStamp  int64 // as in Replay
	// needsSchemas makes an unknown schema an error, and not a reject.
	needsSchemas bool
}

func newEncoder(cat *collection.Catalog, partition int, from collection.Position, schemas *registry.Registry) *encoder {
	return &encoder{
		cat: cat, partition: partition, pos: from, schemas: registry.Reader{Registry: schemas, Topic: cat.Topic}, assignKeys: func([]index.Row) {},
		decoder: message.NewDecoder(message.Topic{
			Schema: cat.Schema, IDColumn: cat.IDColumn, VectorColumn: cat.VectorColumn, Keyed: cat.Keyed, Exclude: cat.ExcludeColumns, NullVector: cat.NullVector,
		}),
	}
}

// next encodes the first of f's messages, and takes them out. After an error the chunk has those before the one
// whose schema could not be had, and is nil if there were none.
func (e *encoder) next(ctx context.Context, f *fetched) (_ *chunk, err error) {
	from, c := e.pos.Offset, &chunk{batch: e.newBatch(sizeHint(f.messages))}
	for ; len(f.messages) > 0 && c.size < chunkBytes; f.messages = f.messages[1:] {
		if err = e.add(ctx, c, &f.messages[0]); err != nil {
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

// spareBatches has those of full chunks that have been stored. Fresh memory for each would be a fifth of the cost of Arrow.
var spareBatches sync.Pool

func (e *encoder) newBatch(size int) *segment.Batch {
	if size < chunkBytes/2 {
		return e.cat.NewBatch(size)
	}
	spare, _ := spareBatches.Get().(*segment.Batch)
	if spare == nil || len(spare.Records) != e.cat.Shards {
		return e.cat.NewBatch(size)
	}
	for shard, records := range spare.Records {
		spare.Records[shard] = records[:0]
	}
	return &segment.Batch{Records: spare.Records}
}

// recycle gives up the chunk's batch.
func (c *chunk) recycle() {
	if room := c.batch.Capacity(); room >= chunkBytes && room <= 2*chunkBytes {
		spareBatches.Put(c.batch)
	}
	c.batch = nil
}

// sizeHint guesses the size of the chunk that starts with these messages.
func sizeHint(messages []stream.Message) (size int) {
	for i := 0; i < len(messages) && size < chunkBytes; i++ {
		size += len(messages[i].Value)
	}
	return size + size/8
}

// advance moves past a message, and gives it its stamp: its timestamp, unless the stamp before is higher.
//
// A timestamp from the future would let the partition's rows outrank other partitions' until that time had come. So
// the message is stamped with the present. A replay no longer knows what that was, and keeps to the stamp before.
func (e *encoder) advance(m *stream.Message) {
	stamp := m.Time.UnixMilli()
	highest := max(e.pos.Timestamp(), stamp)
	if e.lastStamp != 0 && stamp > e.lastStamp {
		stamp = e.pos.Stamp
	} else if stamp > e.pos.Stamp && time.Until(m.Time) > index.ClockSlack {
		stamp = time.Now().UnixMilli()
	}
	e.pos.Offset, e.pos.Stamp = m.Offset+1, max(e.pos.Stamp, stamp)
	e.pos.Ahead = max(highest-e.pos.Stamp, 0)
}

// decode fails only for want of a schema. A key's is not waited for if the message can do without its key.
func (e *encoder) decode(ctx context.Context, m *stream.Message) (rows []index.Row, refused []message.Reject, _ error) {
	opened, err := e.schemas.Open(ctx, m)
	if err != nil {
		return nil, nil, err
	}
	opened.Value.Err = cmp.Or(m.Err, opened.Value.Err)
	if rows, refused = e.decoder.Decode(opened); len(refused) > 0 && (e.needsSchemas || e.schemas.MayLag(m.Time)) {
		err = registry.Lacks(opened)
	}
	return rows, refused, err
}

// add puts a message's rows and rejects in c, and moves past it. After an error nothing has changed.
func (e *encoder) add(ctx context.Context, c *chunk, m *stream.Message) error {
	rows, refused, err := e.decode(ctx, m)
	if err != nil {
		return fmt.Errorf("the message at offset %d of topic %s partition %d needs %w", m.Offset, e.cat.Topic, e.partition, err)
	}
	e.advance(m)
	if c.oldest.IsZero() {
		c.oldest = m.Time
	}
	e.assignKeys(rows)
	writes, size := e.pos.Writes, c.batch.Size()
	for i := range rows {
		r := &rows[i]
		r.Version.Stamp, r.Version.Offset = e.pos.Stamp, m.Offset
		if err := c.batch.Add(r); err != nil {
			refused = append(refused, message.Reject{Row: int(r.Version.Row), ID: r.ID, Reason: err.Error(), Cause: message.BadRow})
		} else if segment.IsWrite(r) {
			e.pos.Writes++
		}
	}
	c.size += int64(c.batch.Size() - size)
	for _, r := range refused {
		value := Reject{Partition: e.partition, Offset: m.Offset, Row: r.Row, ID: r.ID, Reason: r.Reason, Cause: r.Cause}.encode(e.cat)
		c.rejects, c.causes, c.size = append(c.rejects, value), append(c.causes, r.Cause), c.size+int64(len(value))
		e.pos.Rejected++
	}
	if e.pos.Writes > writes {
		c.rejected = rejectRun{wrote: true}
	} else if len(refused) > 0 {
		c.rejected.extend(rejectRun{length: 1, first: m.Offset, reason: refused[len(refused)-1].Reason})
	}
	return nil
}
