package stream

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"

	"github.com/klauspost/compress/snappy/xerial"
	"github.com/segmentio/kafka-go/compress"
	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"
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

// encodeBatch returns a batch, preceded by its size. It is not compressed, since vectors barely compress.
func encodeBatch(records []Record, now time.Time, producerID int64, epoch int16, sequence int32) *bytes.Reader {
	if producerID == noProducer {
		sequence = -1
	}
	size := 4 + batchHeader
	for _, r := range records {
		size += r.size()
	}
	b := make([]byte, 4+batchHeader, size)
	for i, r := range records {
		const fixed = 3 // a byte each for the attributes, the time delta and the number of headers
		length := fixed + kbin.VarintLen(int32(i)) + encodedLen(r.Key) + encodedLen(r.Value)
		record := kmsg.Record{Length: int32(length), OffsetDelta: int32(i), Key: r.Key, Value: r.Value}
		b = record.AppendTo(b)
	}
	batch := b[4:]
	header := kmsg.RecordBatch{
		Length: int32(len(batch) - batchPrefix), PartitionLeaderEpoch: noEpoch, Magic: batchMagic,
		NumRecords: int32(len(records)), LastOffsetDelta: int32(len(records) - 1),
		FirstTimestamp: now.UnixMilli(), MaxTimestamp: now.UnixMilli(),
		ProducerID: producerID, ProducerEpoch: epoch, FirstSequence: sequence,
	}
	header.AppendTo(batch[:0]) // into the room that was left for it
	bigEndian.PutUint32(b, uint32(len(batch)))
	bigEndian.PutUint32(batch[batchChecksumAt:], crc32.Checksum(batch[batchChecksumFrom:], castagnoli))
	return bytes.NewReader(b)
}

func encodedLen(field []byte) int { return kbin.VarintLen(int32(len(field))) + len(field) }

// batch is a record batch whose checksum is good. Compaction may have removed the records at its first and last offsets.
type batch struct{ kmsg.RecordBatch }

func (b *batch) lastOffset() int64 { return b.FirstOffset + int64(b.LastOffsetDelta) }

// cutBatch splits the first batch off data. It returns nil if no whole batch is
// left: a broker cuts its reply wherever the size limit falls.
func cutBatch(data []byte) (b *batch, rest []byte, err error) {
	prefix := kbin.Reader{Src: data}
	first, size := prefix.Int64(), batchPrefix+int(prefix.Int32())
	switch {
	case !prefix.Ok() || size > len(data):
		return nil, nil, nil
	case size > batchMagicAt && data[batchMagicAt] != batchMagic:
		return nil, nil, fmt.Errorf("offset %d is in message format %d, and only format 2 (Kafka 0.11 and later) can be read", first, data[batchMagicAt])
	}
	b = new(batch)
	if b.ReadFrom(data) != nil || uint32(b.CRC) != crc32.Checksum(data[batchChecksumFrom:size], castagnoli) {
		return nil, nil, fmt.Errorf("the batch at offset %d fails its checksum", first)
	}
	return b, data[size:], nil
}

var errBadRecords = errors.New("its records are malformed")

// messages appends the batch's records from offset on to msgs. It also returns the batch's size once decompressed.
func (b *batch) messages(msgs []Message, partition int, offset int64) (_ []Message, size int, _ error) {
	if b.NumRecords == 0 {
		return msgs, 0, nil
	}
	body, err := decompress(int64(b.Attributes&attrCodec), b.Records, maxDecodedBatch)
	if err != nil {
		return nil, maxDecodedFetch, err // it may have cost that much, so the fetch ends here
	}
	all, previous := kbin.Reader{Src: body}, int32(-1)
	for range b.NumRecords {
		// Read by hand, since kmsg.Record would allocate each record's headers.
		r := kbin.Reader{Src: all.VarintBytes()}
		r.Int8() // attributes
		millis, delta := b.FirstTimestamp+r.Varlong(), r.Varint()
		key, value := r.VarintBytes(), r.VarintBytes()
		if !r.Ok() || delta <= previous || delta > b.LastOffsetDelta {
			return nil, len(body), errBadRecords
		}
		if b.Attributes&attrLogAppendTime != 0 {
			millis = b.MaxTimestamp
		}
		if at := b.FirstOffset + int64(delta); at >= offset {
			msgs = append(msgs, Message{Partition: partition, Offset: at, Time: time.UnixMilli(millis), Key: key, Value: value, headers: r.Src})
		}
		previous = delta
	}
	if len(all.Src) > 0 {
		return nil, len(body), errBadRecords
	}
	return msgs, len(body), nil
}

// isAbortMarker reports whether a control batch closes an aborted transaction.
func (b *batch) isAbortMarker() (bool, error) {
	marker, _, err := b.messages(nil, 0, 0)
	// Its key is a version, then the type.
	return len(marker) > 0 && len(marker[0].Key) >= 4 && bigEndian.Uint16(marker[0].Key[2:]) == 0, err
}

// maxDecodedBatch bounds the memory that one compressed batch can claim. It
// leaves room for the largest message that Cairn takes, and its framing.
const maxDecodedBatch = 257 << 20

var errBatchTooLarge = errors.New("it is over the limit of 256 MiB once decompressed")

func decompress(codec int64, data []byte, limit int) (out []byte, err error) {
	switch c := compress.Compression(codec); c {
	case compress.None:
		return data, nil
	case compress.Snappy:
		out, err = unsnappy(data, limit)
	case compress.Gzip, compress.Lz4, compress.Zstd:
		r := c.Codec().NewReader(bytes.NewReader(data))
		defer r.Close()
		out, err = io.ReadAll(io.LimitReader(r, int64(limit)+1))
		if len(out) > limit {
			return nil, errBatchTooLarge
		}
	default:
		return nil, fmt.Errorf("its compression codec %d is unknown", codec)
	}
	if err != nil && !errors.Is(err, errBatchTooLarge) {
		err = fmt.Errorf("its %s data is damaged: %w", compress.Compression(codec), err)
	}
	return out, err
}

// unsnappy reads one bare block, as librdkafka writes, or the framed blocks that
// Java writes. kafka-go's reader allocates whatever size a block declares.
func unsnappy(data []byte, limit int) ([]byte, error) {
	for size := max(2*len(data), 512); ; size *= 2 {
		out, err := xerial.DecodeCapped(make([]byte, 0, min(size, limit)), data)
		if !errors.Is(err, xerial.ErrDstTooSmall) {
			return out, err
		} else if size >= limit {
			return nil, errBatchTooLarge
		}
	}
}
