package ingest

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

const (
	// fetchWait is long because a reader that gives up waiting makes its next request alone.
	fetchWait = 10 * time.Second
	// A chunk ends with its fetch or at about this size, since compressed messages can swell.
	chunkBytes = 1 << 20
	// maxChunks may wait for one partition's writer, so that no partition takes the whole buffer.
	maxChunks = 32
	// Fewer rows than this are not worth sharing among cores.
	rowsPerCore = 128
)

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
	batch   *collection.Batch
	rejects [][]byte
	end     collection.Position
	oldest  time.Time // the first message's timestamp, if there is a message
	size    int64
	weight  int64 // held of the worker's buffer
	refused refusals
}

// fetch reads until ctx ends or the partition must stop.
func (p *partition) fetch(ctx context.Context, from collection.Position, out chan<- fetched) error {
	r, offset := p.newReader(p.number, from), from.Offset
	tombstones := newTombstoneWatch(p.Kafka, p.c.Catalog(), p.number, from)
	// The first fetch does not wait, so that a stop is withdrawn as soon as the partition can be read.
	for wait := time.Duration(0); ; wait = fetchWait {
		var f fetched
		err := p.retry(ctx, "cannot read Kafka", func(ctx context.Context) (err error) {
			f.messages, err = r.Fetch(ctx, wait)
			gap, ok := errors.AsType[*stream.RangeError](err)
			if !ok || !p.SkipGaps || !errors.Is(gap, stream.ErrTrimmed) {
				return p.stopFor(ctx, err)
			}
			p.log.Warn("skipping messages that Kafka no longer has", "from", gap.Offset, "to", gap.Start)
			r, f.skipped = p.newReader(p.number, collection.Position{Offset: gap.Start}), gap.Start-gap.Offset
			return nil
		})
		if err == nil && r.Offset() > offset {
			err = p.retry(ctx, "cannot check for deletes that compaction has removed", func(ctx context.Context) error {
				return p.unlessSkipping(tombstones.check(ctx, offset, r, f.messages))
			})
		}
		if err == nil {
			err = p.retry(ctx, "cannot record that the partition has resumed", p.resume)
		}
		if err != nil {
			return err
		}
		if r.Offset() == offset {
			continue
		}
		offset, f.next, f.epoch = r.Offset(), r.Offset(), r.Epoch()+1
		select {
		case out <- f:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// encode turns fetches into chunks, which end at pos as it moves on.
func (p *partition) encode(ctx context.Context, pos collection.Position, in <-chan fetched, out chan<- *chunk) {
	for f := range in {
		pos.Skipped += f.skipped
		pos.Epoch = f.epoch
		for pos.Offset < f.next {
			c := &chunk{batch: p.NewBatch(sizeHint(f.messages))}
			p.takeCore()
			for ; len(f.messages) > 0 && c.size < chunkBytes; f.messages = f.messages[1:] {
				c.add(p.c.Catalog(), p.number, &pos, f.messages[0], p.assignKeys)
			}
			<-p.cores
			if len(f.messages) == 0 {
				pos.Offset = f.next
			}
			// This is the back-pressure: while the store is slow, the buffer stays taken.
			c.end, c.weight = pos, max(c.size, int64(c.batch.Capacity()))
			if p.share.acquire(ctx, c.weight) != nil {
				return
			}
			out <- c // the receiver drains it to the end
		}
	}
}

// takeCore waits for a core. A collection's partitions queue one at a time, so that collections take
// turns however many partitions they have. Nothing waits for the store or Kafka while it holds a core.
func (f *feed) takeCore() {
	f.coreQueue.Lock()
	defer f.coreQueue.Unlock()
	f.cores <- struct{}{}
}

// sizeHint guesses the size of the chunk that starts with these messages.
func sizeHint(messages []stream.Message) (size int) {
	for _, m := range messages {
		size += len(m.Value)
		if size >= chunkBytes {
			break
		}
	}
	return size + size/8
}

// add puts a message's rows and rejects in c, and moves pos past it.
func (c *chunk) add(cat *collection.Catalog, partition int, pos *collection.Position, m stream.Message, assignKeys func([]index.Row)) {
	pos.Offset, pos.Stamp = m.Offset+1, max(pos.Stamp, m.Time.UnixMilli())
	if c.oldest.IsZero() {
		c.oldest = m.Time
	}
	writes, lastReason := pos.Writes, ""
	defer func() { c.refused.add(m.Offset, pos.Writes > writes, lastReason) }()
	reject := func(row int, id, reason string) {
		lastReason = reason
		value := Reject{Partition: partition, Offset: m.Offset, Row: row, ID: id, Reason: reason}.encode(cat)
		c.rejects, c.size = append(c.rejects, value), c.size+int64(len(value))
		pos.Rejected++
	}
	var rows []index.Row
	var refused []arrowio.Reject
	err := m.Err
	if err == nil {
		rows, refused, err = topicOf(cat).Decode(m.Key, m.Value)
	}
	if err != nil {
		reject(WholeMessage, "", err.Error())
		return
	}
	for _, r := range refused {
		reject(r.Row, r.ID, r.Reason)
	}
	assignKeys(rows)
	before := c.batch.Size()
	for i := range rows {
		r := &rows[i]
		r.Version.Stamp, r.Version.Offset = pos.Stamp, m.Offset
		if err := c.batch.Add(r); err != nil {
			reject(int(r.Version.Row), r.ID, err.Error())
		} else {
			pos.Writes++
		}
	}
	c.size += int64(c.batch.Size() - before)
}

func topicOf(cat *collection.Catalog) arrowio.Topic {
	return arrowio.Topic{Schema: cat.Schema, Columns: arrowio.Columns{ID: cat.IDColumn, Vector: cat.VectorColumn}, Keyed: cat.Keyed}
}

// assignKeys gives rows their RVQ keys. That is the costly step, so it borrows any idle cores.
func (p *partition) assignKeys(rows []index.Row) {
	assign := func(rows []index.Row) {
		for i := range rows {
			r := &rows[i]
			if model := p.models[collection.ShardOf(r.ID, p.Shards)].Load(); model != nil && r.Kind == index.Put {
				r.Key = model.Encode(r.Vector)
			}
		}
	}
	var helpers sync.WaitGroup
	defer helpers.Wait()
	share := max(rowsPerCore, (len(rows)+cap(p.cores)-1)/cap(p.cores))
	for ; len(rows) > share && p.c.Catalog().Serving != 0; rows = rows[share:] {
		select {
		case p.cores <- struct{}{}:
			part := rows[:share]
			helpers.Go(func() {
				assign(part)
				<-p.cores
			})
		default:
			assign(rows[:share])
		}
	}
	assign(rows)
}

// store seals chunks into segments until there are no more. The clock runs from the last seal, so
// a write after a quiet spell does not wait, and a busy partition still makes few segments.
func (p *partition) store(ctx context.Context, w *collection.Writer, chunks <-chan *chunk) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for first := range chunks {
		run, size := []*chunk{first}, first.size
		for waiting := true; size < p.SealBytes; {
			var c *chunk
			if waiting {
				select {
				case c = <-chunks:
				case <-timer.C:
					waiting = false
					continue
				}
			} else if len(chunks) > 0 { // take what piled up behind a slow write
				c = <-chunks
			}
			if c == nil {
				break
			}
			run, size = append(run, c), size+c.size
		}
		timer.Reset(p.SealAfter)
		if err := p.seal(ctx, w, run); err != nil {
			return err
		}
	}
	return nil
}

// seal commits one segment, after sending its rejects.
//
// The order matters because a committed segment's messages are never read again. If the segment went
// first and the worker then crashed, its rejects would be lost. As it is, the next worker reads the
// same messages and sends their rejects a second time, and Rejects leaves out the repeats.
func (p *partition) seal(ctx context.Context, w *collection.Writer, run []*chunk) error {
	var batches []*collection.Batch
	var rejects [][]byte
	var size int
	for _, c := range run {
		defer p.share.release(c.weight)
		batches, rejects, size = append(batches, c.batch), append(rejects, c.rejects...), size+c.batch.Size()
		p.refused.extend(c.refused)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if len(rejects) > 0 {
		if err := p.retry(ctx, "cannot write rejects", func(ctx context.Context) error { return sendRejects(ctx, p.Kafka, p.c, p.number, rejects) }); err != nil {
			return err
		}
	}
	from, end, start := w.Position(), run[len(run)-1].end, time.Now()
	if err := p.retry(ctx, "cannot record the rejects", func(ctx context.Context) error { return p.markRejecting(ctx, end) }); err != nil {
		return err
	}
	if err := p.retry(ctx, "cannot write a segment", func(ctx context.Context) error { return w.Append(ctx, end, batches) }); err != nil {
		return err
	}
	protocol.AnnounceSegment(p.NATS, p.Name, protocol.Segment{Partition: int32(p.number), First: from.Offset, Next: end.Offset})
	p.stored.Store(end.Offset)
	p.stats.sealed(from, end, size, start, run[0].oldest)
	if len(rejects) > 0 {
		p.log.Warn("rejected bad input", "count", len(rejects), "from", from.Offset, "to", end.Offset, "topic", p.RejectsTopic())
	}
	return p.retry(ctx, "cannot read the catalog", w.Confirm)
}
