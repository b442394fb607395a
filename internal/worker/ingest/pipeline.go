package ingest

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

const (
	// fetchWait is long because a reader that gives up waiting makes its next request alone.
	fetchWait = 10 * time.Second
	// maxChunks may wait for one partition's writer, so that no partition takes the whole buffer.
	maxChunks = 32
	// Fewer rows than this are not worth sharing among cores.
	rowsPerCore = 128
)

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
		if err != nil {
			return err
		}
		offset, f.next, f.epoch = r.Offset(), r.Offset(), r.Epoch()+1
		select {
		case out <- f:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// encode turns fetches into chunks, from a position on. It withdraws the partition's stop once that moves, or has nothing to read.
func (p *partition) encode(ctx context.Context, from collection.Position, in <-chan fetched, out chan<- *chunk) {
	e := newEncoder(p.c.Catalog(), p.number, from, p.Registry)
	e.assignKeys, e.schemas.Wait = p.assignKeys, func(request func()) {
		<-p.cores
		defer p.takeCore()
		request()
	}
	for f := range in {
		for more := true; more && ctx.Err() == nil; more = e.pos.Offset < f.next {
			c := p.nextChunk(ctx, e, &f)
			if ctx.Err() == nil {
				_ = p.retry(ctx, "cannot record that the partition has resumed", p.resume) // what ends this ends the writer too
			}
			// This is the back-pressure: while the store is slow, the buffer stays taken.
			if c != nil && p.share.acquire(ctx, c.weight) == nil {
				out <- c // the receiver drains it to the end
			}
		}
	}
}

// nextChunk encodes the first of f's messages, and waits for as long as its schema cannot be had. If that is more than a
// moment, it records a stop, so that status says why. It returns nil if f is empty or ctx has ended.
func (p *partition) nextChunk(ctx context.Context, e *encoder, f *fetched) (c *chunk) {
	since := time.Now()
	_ = p.retry(ctx, "cannot get a schema", func(ctx context.Context) (err error) { // which fails only when ctx has ended
		p.takeCore()
		c, err = e.next(ctx, f)
		<-p.cores
		if c != nil || err == nil {
			return nil
		}
		if ctx.Err() == nil && time.Since(since) > stallPolls*p.Poll {
			p.stop(ctx, collection.Stop{Partition: p.number, Offset: e.pos.Offset, Reason: "ingest waits, because " + err.Error()})
			since = time.Now()
		}
		return errors.New(err.Error()) // whatever it wraps, it says nothing about the log or the topic
	})
	return c
}

// takeCore waits for a core. A collection's partitions queue one at a time, so that collections take
// turns however many partitions they have. Nothing waits for a server while it holds a core.
func (f *feed) takeCore() {
	f.coreQueue.Lock()
	defer f.coreQueue.Unlock()
	f.cores <- struct{}{}
}

// assignKeys gives rows their RVQ keys. That is the costly step, so it borrows any idle cores.
func (p *partition) assignKeys(rows []index.Row) {
	assign := func(rows []index.Row) {
		for i := range rows {
			r := &rows[i]
			if model := p.models[segment.ShardOf(r.ID, p.Shards)].Load(); model != nil && r.Vector != nil {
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
		for waiting := true; size < p.SealBytes && (waiting || len(chunks) > 0); { // which takes what piled up behind a slow write
			select {
			case c, open := <-chunks:
				if waiting = waiting && open; open {
					run, size = append(run, c), size+c.size
				}
			case <-timer.C:
				waiting = false
			}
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
	var batches []*segment.Batch
	var rejects [][]byte
	var size int
	for _, c := range run {
		defer p.share.release(c.weight)
		defer c.recycle()
		batches, rejects, size = append(batches, c.batch), append(rejects, c.rejects...), size+c.batch.Size()
		p.rejected.extend(c.rejected)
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
	p.stats.sealed(from, end, size, start, run)
	if len(rejects) > 0 {
		p.log.Warn("rejected bad input", "count", len(rejects), "from", from.Offset, "to", end.Offset, "topic", p.RejectsTopic())
	}
	return p.retry(ctx, "cannot read the catalog", w.Confirm)
}
