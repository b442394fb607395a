package stream

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"
)

// Kafka's record batch, format 2. kafka-go's decoder copies each value and
// hides which batches were aborted, and its encoder cannot number a batch.
const (
	batchPrefix       = 12 // base offset and length
	batchMagicAt      = 16
	batchChecksumAt   = 17
	batchChecksumFrom = 21
	batchHeader       = 61
	batchMagic        = 2
	maxRecordOverhead = 20 // of a record that encodeBatch writes, beside its key and value

	attrCodec         = 0x07
	attrLogAppendTime = 0x08
	attrTransactional = 0x10
	attrControl       = 0x20
)

var (
	bigEndian  = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// encodeBatch returns an uncompressed batch, preceded by
// its size. Vectors barely compress.
func encodeBatch(records []Record, now time.Time, producerID int64, epoch int16, sequence int32) *bytes.Reader {
	if producerID == noProducer {
		sequence = -1
	}
	size := 4 + batchHeader
	for _, r := range records {
		size += r.size()
	}
	b := make([]byte, 4+batchPrefix, size)
	b = bigEndian.AppendUint32(b, ^uint32(0))             // leader epoch
	b = append(b, batchMagic, 0, 0, 0, 0, 0, 0)           // then the checksum and attributes
	b = bigEndian.AppendUint32(b, uint32(len(records)-1)) // last offset delta
	b = bigEndian.AppendUint64(b, uint64(now.UnixMilli()))
	b = bigEndian.AppendUint64(b, uint64(now.UnixMilli()))
	b = bigEndian.AppendUint64(b, uint64(producerID))
	b = bigEndian.AppendUint16(b, uint16(epoch))
	b = bigEndian.AppendUint32(b, uint32(sequence))
	b = bigEndian.AppendUint32(b, uint32(len(records)))
	var head []byte
	for i, r := range records {
		head = binary.AppendVarint(append(head[:0], 0, 0), int64(i)) // after the attributes and the time delta
		head = append(appendLength(head, r.Key), r.Key...)
		head = appendLength(head, r.Value)
		b = binary.AppendVarint(b, int64(len(head)+len(r.Value)+1))
		b = append(append(append(b, head...), r.Value...), 0) // no headers
	}
	batch := b[4:]
	bigEndian.PutUint32(b, uint32(len(batch)))
	bigEndian.PutUint32(batch[batchPrefix-4:], uint32(len(batch)-batchPrefix))
	bigEndian.PutUint32(batch[batchChecksumAt:], crc32.Checksum(batch[batchChecksumFrom:], castagnoli))
	return bytes.NewReader(b)
}

func appendLength(dst, nullable []byte) []byte {
	if nullable == nil {
		return binary.AppendVarint(dst, -1)
	}
	return binary.AppendVarint(dst, int64(len(nullable)))
}

// cursor reads fields in turn. After running out of bytes it returns zeros,
// so that one look at short at the end is enough.
type cursor struct {
	rest  []byte
	short bool
}

func (c *cursor) take(n int64) []byte {
	if n < 0 || n > int64(len(c.rest)) {
		c.rest, c.short = nil, true
		return nil
	}
	b := c.rest[:n:n]
	c.rest = c.rest[n:]
	return b
}

// fixed reads a signed big-endian integer of size bytes.
func (c *cursor) fixed(size int64) (v int64) {
	for _, b := range c.take(size) {
		v = v<<8 | int64(b)
	}
	spare := 64 - 8*size
	return v << spare >> spare
}

func (c *cursor) varint() int64 {
	v, n := binary.Varint(c.rest)
	if n <= 0 {
		n = -1
	}
	c.take(int64(n))
	return v
}

func (c *cursor) uvarint() int64 {
	v, n := binary.Uvarint(c.rest)
	if n <= 0 {
		n = -1
	}
	c.take(int64(n))
	return int64(v)
}

// skipTags passes over the tagged fields that end a reply's header.
func (c *cursor) skipTags() {
	for n := c.uvarint(); n > 0 && !c.short; n-- {
		c.uvarint()
		c.take(c.uvarint())
	}
}

// nullable reads length bytes, or nil for a length of -1.
func (c *cursor) nullable(length int64) []byte {
	if length == -1 {
		return nil
	}
	return c.take(length)
}

// batch is a record batch whose checksum is good.
type batch struct {
	first, last        int64 // offsets; compaction may have removed the records at either
	epoch              int32 // of the leader that took it
	firstTime, maxTime int64
	attributes         int64
	producerID         int64
	count              int64
	body               []byte
}

// cutBatch splits the first batch off data. It returns nil if no whole batch is
// left: a broker cuts its reply wherever the size limit falls.
func cutBatch(data []byte) (b *batch, rest []byte, err error) {
	c := cursor{rest: data}
	first := c.fixed(8)
	size := batchPrefix + c.fixed(4)
	switch {
	case c.short || size > int64(len(data)):
		return nil, nil, nil
	case size > batchMagicAt && data[batchMagicAt] != batchMagic:
		return nil, nil, fmt.Errorf("offset %d is in message format %d, and only format 2 (Kafka 0.11 and later) can be read", first, data[batchMagicAt])
	case size < batchHeader || bigEndian.Uint32(data[batchChecksumAt:]) != crc32.Checksum(data[batchChecksumFrom:size], castagnoli):
		return nil, nil, fmt.Errorf("the batch at offset %d fails its checksum", first)
	}
	c = cursor{rest: data[batchChecksumFrom:size]}
	b = &batch{first: first, epoch: int32(bigEndian.Uint32(data[batchPrefix:]))}
	b.attributes = c.fixed(2)
	b.last = first + c.fixed(4)
	b.firstTime, b.maxTime = c.fixed(8), c.fixed(8)
	b.producerID = c.fixed(8)
	c.take(2 + 4) // epoch, sequence
	b.count = c.fixed(4)
	b.body = c.rest
	return b, data[size:], nil
}

var errBadRecords = errors.New("its records are malformed")

// records calls each for every record, and returns their size once decompressed.
func (b *batch) records(each func(offset, millis int64, key, value []byte)) (int, error) {
	if b.count == 0 {
		return 0, nil
	}
	body, err := decompress(b.attributes&attrCodec, b.body, maxDecodedBatch)
	if err != nil {
		return maxDecodedFetch, err // it may have cost that much, so the fetch ends here
	}
	all, previous := cursor{rest: body}, int64(-1)
	for range b.count {
		c := cursor{rest: all.take(all.varint())}
		c.take(1) // attributes
		millis, delta := b.firstTime+c.varint(), c.varint()
		key := c.nullable(c.varint())
		value := c.nullable(c.varint())
		if c.short || delta <= previous || delta > b.last-b.first {
			return len(body), errBadRecords
		}
		if b.attributes&attrLogAppendTime != 0 {
			millis = b.maxTime
		}
		each(b.first+delta, millis, key, value)
		previous = delta
	}
	if len(all.rest) > 0 {
		return len(body), errBadRecords
	}
	return len(body), nil
}

// endsAbort reports whether b is the marker that closes an aborted transaction.
func (b *batch) endsAbort() (abort bool, err error) {
	_, err = b.records(func(_, _ int64, key, _ []byte) {
		abort = len(key) >= 4 && bigEndian.Uint16(key[2:]) == 0 // a version, then the type
	})
	return abort, err
}
