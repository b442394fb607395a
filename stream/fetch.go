package stream

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// maxDecodedFetch is where a fetch stops decompressing. The batches left over
// are fetched again.
const maxDecodedFetch = 32 << 20

// fetched is a broker's reply for one partition.
type fetched struct {
	start   int64 // of the log
	aborted []abortedTxn
	batches []byte
}

type abortedTxn struct{ producerID, first int64 }

// parseFetch reads the body of a version 10 Fetch reply about one partition.
func parseFetch(body []byte) (fetched, error) {
	var f fetched
	c := cursor{rest: body}
	c.take(4) // throttle time
	if err := refused(int16(c.fixed(2)), ""); err != nil {
		return f, err
	}
	c.take(4) // session
	topics := c.fixed(4)
	if topics == 0 && !c.short {
		return fetched{start: -1}, nil // how a broker throttles
	}
	c.take(c.fixed(2)) // name
	partitions := c.fixed(4)
	c.take(4) // index
	code := int16(c.fixed(2))
	c.take(8 + 8) // high watermark, last stable offset
	f.start = c.fixed(8)
	for n := c.fixed(4); n > 0 && !c.short; n-- {
		f.aborted = append(f.aborted, abortedTxn{producerID: c.fixed(8), first: c.fixed(8)})
	}
	f.batches = c.nullable(c.fixed(4))
	if c.short || topics != 1 || partitions != 1 {
		return f, errMalformed
	}
	slices.SortFunc(f.aborted, func(a, b abortedTxn) int { return cmp.Compare(a.first, b.first) })
	return f, refused(code, "")
}

// committed returns the committed messages from offset on, and the offset to
// fetch next. Both hold even with an error, which is about the batch at next.
func (f fetched) committed(partition int, offset int64) (msgs []Message, next int64, err error) {
	aborting := map[int64]bool{} // producers whose current transaction will be aborted
	data, decoded := f.batches, 0
	for next = offset; decoded < maxDecodedFetch || next == offset; {
		var b *batch
		b, data, err = cutBatch(data)
		if b == nil {
			break
		}
		for ; len(f.aborted) > 0 && f.aborted[0].first <= b.last; f.aborted = f.aborted[1:] {
			aborting[f.aborted[0].producerID] = true
		}
		switch {
		case b.attributes&attrControl != 0:
			abort, err := b.endsAbort()
			if err != nil {
				return msgs, next, fmt.Errorf("the transaction marker at offset %d: %w", b.first, err)
			} else if abort {
				delete(aborting, b.producerID)
			}
		case b.attributes&attrTransactional != 0 && aborting[b.producerID], b.last < next:
			// Nothing in it is for us.
		default:
			var size int
			msgs, size = b.appendMessages(msgs, partition, next)
			decoded += size
		}
		next = max(next, b.last+1)
	}
	return msgs, next, err
}

// appendMessages adds b's records from offset on. The checksum was good, so if
// they cannot be decoded they never will be: one message then stands for all.
func (b *batch) appendMessages(msgs []Message, partition int, offset int64) ([]Message, int) {
	before := len(msgs)
	size, err := b.records(func(at, millis int64, _, value []byte) {
		if at >= offset {
			msgs = append(msgs, Message{Partition: partition, Offset: at, Time: time.UnixMilli(millis), Value: value})
		}
	})
	if err != nil {
		msgs = append(msgs[:before], Message{
			Partition: partition, Offset: b.last, Time: time.UnixMilli(b.maxTime),
			Err: fmt.Errorf("the Kafka batch of offsets %d to %d cannot be read: %w", b.first, b.last, err),
		})
	}
	return msgs, size
}
