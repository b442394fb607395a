package stream

import (
	"bytes"
	"hash/crc32"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/klauspost/compress/s2"
	"github.com/segmentio/kafka-go/compress"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// These tests craft what a broker sends only after compaction, or by mistake.

const (
	attributesAt = batchChecksumFrom + 1
	lastDeltaAt  = batchChecksumFrom + 2
	maxTimeAt    = lastDeltaAt + 4 + 8
	countAt      = batchHeader - 4
)

// craft returns a batch at offset first, changed by edit, with a good checksum.
func craft(first int64, edit func([]byte) []byte, values ...string) []byte {
	var raw [][]byte
	for _, v := range values {
		raw = append(raw, []byte(v))
	}
	b, _ := io.ReadAll(encodeBatch(Unkeyed(raw...), time.UnixMilli(1000), noProducer, -1, 0))
	b = b[4:]
	if edit != nil {
		b = edit(b)
	}
	bigEndian.PutUint64(b, uint64(first))
	bigEndian.PutUint32(b[8:], uint32(len(b)-batchPrefix))
	bigEndian.PutUint32(b[batchChecksumAt:], crc32.Checksum(b[batchChecksumFrom:], castagnoli))
	return b
}

func set(at int, v uint32) func([]byte) []byte {
	return func(b []byte) []byte {
		bigEndian.PutUint32(b[at:], v)
		return b
	}
}

func squeeze(codec compress.Compression, data []byte) []byte {
	var out bytes.Buffer
	w := codec.Codec().NewWriter(&out)
	w.Write(data)
	w.Close()
	return out.Bytes()
}

func compressed(codec compress.Compression) func([]byte) []byte {
	return func(b []byte) []byte {
		b[attributesAt] = byte(codec)
		return append(b[:batchHeader:batchHeader], squeeze(codec, b[batchHeader:])...)
	}
}

var codecs = []compress.Compression{compress.Gzip, compress.Snappy, compress.Lz4, compress.Zstd}

func TestGapsAndEmptyBatchesMoveThePosition(t *testing.T) {
	data := slices.Concat(
		craft(0, set(lastDeltaAt, 4)),
		craft(5, set(lastDeltaAt, 0)),
		craft(10, set(lastDeltaAt, 7), "a", "b"),
		craft(20, nil, "cut off")[:batchHeader+3],
	)
	msgs, next, err := committedFrom(data, 2)
	must.OK(t, err)
	wantValues(t, msgs, "a", "b")
	if next != 18 || msgs[1].Offset != 11 {
		t.Errorf("next = %d after %+v", next, msgs)
	}
}

func TestDamageInTransitIsNeverSkipped(t *testing.T) {
	for at, want := range map[int]string{batchHeader + 2: "checksum", batchMagicAt: "message format"} {
		bad := craft(1, nil, "b")
		bad[at] ^= 3
		msgs, next, err := committedFrom(slices.Concat(craft(0, nil, "a"), bad, craft(2, nil, "c")), 0)
		must.Say(t, err, want)
		wantValues(t, msgs, "a")
		if next != 1 {
			t.Errorf("next = %d", next)
		}
	}
}

func TestAnUndecodableBatchIsReportedAndPassed(t *testing.T) {
	labelled := func(codec byte) func([]byte) []byte {
		return func(b []byte) []byte {
			b[attributesAt] = codec
			return b
		}
	}
	for want, edit := range map[string]func([]byte) []byte{
		"malformed": set(countAt, 1<<30), "gzip data is damaged": labelled(1), "codec 7": labelled(7),
	} {
		msgs, next, err := committedFrom(slices.Concat(craft(0, nil, "a"), craft(1, edit, "b", "c")), 0)
		if err != nil || len(msgs) != 2 || next != 3 || msgs[1].Offset != 2 {
			t.Fatalf("got %+v, %d, %v", msgs, next, err)
		}
		wantValues(t, msgs[:1], "a")
		must.Say(t, msgs[1].Err, want)
	}
}

func TestTheBrokersTimeWinsWhereTheTopicAsks(t *testing.T) {
	data := craft(0, func(b []byte) []byte {
		b[attributesAt] = attrLogAppendTime
		return set(maxTimeAt+4, 5000)(b)
	}, "a")
	if msgs, _, err := committedFrom(data, 0); err != nil || msgs[0].Time.UnixMilli() != 5000 {
		t.Errorf("got %+v, %v", msgs, err)
	}
}

func TestDecompressionIsBounded(t *testing.T) {
	plain := bytes.Repeat([]byte("vector"), 20_000)
	check := func(codec compress.Compression, packed []byte) {
		if got, err := decompress(int64(codec), packed, len(plain)); err != nil || !bytes.Equal(got, plain) {
			t.Errorf("%s gave %d bytes, %v", codec, len(got), err)
		}
		_, err := decompress(int64(codec), packed, len(plain)-1)
		must.Be(t, err, errBatchTooLarge)
	}
	for _, codec := range codecs {
		check(codec, squeeze(codec, plain))
	}
	check(compress.Snappy, s2.EncodeSnappy(nil, plain))

	one := craft(0, compressed(compress.Snappy), string(make([]byte, maxDecodedFetch/4)))
	var data []byte
	for i := range 6 {
		bigEndian.PutUint64(one, uint64(i))
		data = append(data, one...)
	}
	if msgs, next, err := committedFrom(data, 0); err != nil || len(msgs) != 4 || next != 4 {
		t.Errorf("one fetch decoded %d batches up to %d, %v", len(msgs), next, err)
	}
}

func FuzzBatch(f *testing.F) {
	f.Add(craft(0, nil, "a", "b")[batchChecksumFrom:])
	for _, codec := range codecs {
		f.Add(craft(0, compressed(codec), "a", "b")[batchChecksumFrom:])
	}
	f.Fuzz(func(t *testing.T, checksummed []byte) {
		data := craft(0, func(b []byte) []byte { return append(b[:batchChecksumFrom], checksummed...) })
		msgs, next, _ := committedFrom(data, 0)
		for i, m := range msgs {
			if m.Offset < 0 || m.Offset >= next || (i > 0 && m.Offset <= msgs[i-1].Offset) {
				t.Fatalf("message %d has offset %d, and next is %d", i, m.Offset, next)
			}
		}
	})
}

func committedFrom(batches []byte, offset int64) ([]Message, int64, error) {
	p, err := fetched{batches: batches}.committed(0, offset)
	return p.msgs, p.next, err
}

func TestGapsAreWhatCompactionLeaves(t *testing.T) {
	thinned := craft(2, func(b []byte) []byte { b[batchChecksumFrom+2+3]++; return b }, "c") // its last offset is 3
	for name, c := range map[string]struct {
		batches [][]byte
		offset  int64
		want    bool
	}{
		"none":           {[][]byte{craft(0, nil, "a", "b"), craft(2, nil, "c")}, 1, false},
		"at the start":   {[][]byte{craft(2, nil, "c")}, 1, true},
		"between two":    {[][]byte{craft(0, nil, "a"), craft(2, nil, "c")}, 0, true},
		"inside a batch": {[][]byte{thinned}, 2, true},
		"already passed": {[][]byte{thinned, craft(4, nil, "e")}, 4, false},
	} {
		if p, err := (fetched{batches: slices.Concat(c.batches...)}).committed(0, c.offset); err != nil || p.gaps != c.want {
			t.Errorf("%s: gaps = %v, %v", name, p.gaps, err)
		}
	}
}
