package collection

import (
	"encoding/binary"
	"math"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/section"
)

// A shard's section of a segment is a run of records, each complete in itself:
//
//	kind     one byte: the vectorType, plus hasKey and hasFields
//	version  stamp, offset and row, as uvarints
//	id       uvarint length, then bytes
//	key      model id and words (uint64), if hasKey
//	vector   unless it is a delete
//	fields   uint32 length, then their encoding, if hasFields
const (
	hasKey    = 0x40
	hasFields = 0x80
)

var le = binary.LittleEndian

// appendRecord adds r to dst. It also returns the fields as they are stored. After an error dst has its old length.
func appendRecord(dst []byte, r *index.Row) (_, stored []byte, _ error) {
	start := len(dst)
	dst = append(dst, byte(noVector))
	dst = binary.AppendUvarint(dst, uint64(r.Version.Stamp))
	dst = binary.AppendUvarint(dst, uint64(r.Version.Offset))
	dst = binary.AppendUvarint(dst, uint64(r.Version.Row))
	dst = append(binary.AppendUvarint(dst, uint64(len(r.ID))), r.ID...)
	if r.Kind == index.Delete {
		return dst, nil, nil
	}
	if r.Key != (index.Key{}) {
		dst[start] |= hasKey
		dst = le.AppendUint64(le.AppendUint64(dst, r.Key.Model), r.Key.Words)
	}
	dst, t := appendVector(dst, r.Vector)
	dst[start] |= byte(t)
	if len(r.Fields) == 0 {
		return dst, nil, nil
	}
	dst[start] |= hasFields
	at := len(dst)
	dst, err := fields.Append(le.AppendUint32(dst, 0), r.Fields)
	if err != nil {
		return dst[:start], nil, err
	}
	le.PutUint32(dst[at:], uint32(len(dst)-at-4))
	return dst, dst[at+4:], nil
}

// cursor reads records. Once it runs out of bytes it is bad, and reads nothing more.
type cursor struct {
	rest []byte
	bad  bool
}

func (c *cursor) take(n uint64) []byte {
	c.bad = c.bad || n > uint64(len(c.rest))
	if c.bad {
		return nil
	}
	b := c.rest[:n]
	c.rest = c.rest[n:]
	return b
}

func (c *cursor) uvarint(limit uint64) uint64 {
	x, n := binary.Uvarint(c.rest)
	c.bad = c.bad || n <= 0 || x > limit
	if c.bad {
		return 0
	}
	c.rest = c.rest[n:]
	return x
}

// record reads the next record, whose first byte exists. Its vector goes into buf.
func (c *cursor) record(buf []float32) (r index.Row, err error) {
	kind := c.take(1)[0]
	t := vectorType(kind &^ (hasKey | hasFields))
	if t > float32Vector || t == noVector && kind != 0 {
		return r, section.Corrupt("a record is of unknown kind %#x", kind)
	}
	r.Version.Stamp = int64(c.uvarint(math.MaxInt64))
	r.Version.Offset = int64(c.uvarint(math.MaxInt64))
	r.Version.Row = int32(c.uvarint(math.MaxInt32))
	r.ID = string(c.take(c.uvarint(index.MaxIDBytes)))
	if kind&hasKey != 0 {
		b := c.take(16)
		if !c.bad {
			r.Key = index.Key{Model: le.Uint64(b), Words: le.Uint64(b[8:])}
		}
	}
	if t == noVector {
		r.Kind = index.Delete
	} else {
		b := c.take(uint64(len(buf) * t.kind().Size()))
		if !c.bad {
			t.kind().Read(buf, b)
			r.Vector = buf
		}
	}
	if kind&hasFields != 0 {
		b := c.take(4)
		if !c.bad {
			r.Fields, err = fields.Decode(c.take(uint64(le.Uint32(b))), nil)
		}
	}
	if c.bad || err != nil {
		return r, section.Corrupt("a record is malformed")
	}
	return r, nil
}
