package segment

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
)

// A shard's section of a segment is a run of records, each complete in itself:
//
//	kind     one byte: a place in recordKinds, plus hasKey and hasFields
//	version  stamp, offset and row, as uvarints
//	id       uvarint length, then bytes
//	before   a uvarint, in a conditional delete
//	doubts   a uvarint, if the kind has them
//	key      model id and words (uint64), if hasKey
//	vector   if the kind has one
//	fields   uint32 length, then their encoding, if hasFields
//	names    in a patch or an update: likewise, the fields that it has no value for
const (
	hasKey    = 0x40
	hasFields = 0x80
)

// recordKind is the kind of a write, and the type that its vector is stored in.
type recordKind struct {
	write                          index.Kind
	hasVector, noVector, hasDoubts bool
	vector                         space.Kind
}

// recordKinds lists the kinds by their stored numbers, which can go up to 63. A new one goes at the end, and older
// readers refuse it as newer. Versions 1 and 2 have the first five.
var recordKinds = slices.Concat(
	[]recordKind{{write: index.Delete}},
	withVectors(recordKind{write: index.Put}),
	[]recordKind{
		{write: index.Put, noVector: true}, {write: index.ConditionalDelete}, {write: index.Truncate}, {write: index.Delete, hasDoubts: true},
		{write: index.Patch}, {write: index.Update, hasDoubts: true}, {write: index.Update, hasDoubts: true, noVector: true},
	},
	withVectors(recordKind{write: index.Patch}),
	withVectors(recordKind{write: index.Update, hasDoubts: true}),
)

func withVectors(k recordKind) (kinds []recordKind) {
	for _, k.vector = range []space.Kind{space.Uint8, space.Int8, space.Float16, space.Float32} {
		k.hasVector = true
		kinds = append(kinds, k)
	}
	return kinds
}

func (k recordKind) hasNames() bool { return k.write == index.Patch || k.write == index.Update }

// kindOf gives a vector the narrowest type that keeps its bits.
func kindOf(r *index.Row) recordKind {
	k := recordKind{write: r.Kind, hasDoubts: r.Doubts != 0 || r.Kind == index.Update}
	if r.Kind.HasValues() {
		var misses space.LossyKinds
		misses.Add(r.Vector)
		if k.noVector, k.hasVector = r.NoVector, r.Vector != nil; k.hasVector {
			k.vector = misses.Narrowest()
		}
	}
	return k
}

// IsWrite reports whether a record counts among a position's Writes. One that withholds a row counts as its reject.
func IsWrite(r *index.Row) bool { return r.Doubts&index.Withheld == 0 }

// ShardOf returns the shard that holds id: its XXH64 hash modulo the number of shards.
func ShardOf(id string, shards int) int {
	if shards == 1 {
		return 0
	}
	return int(xxhash.Sum64String(id) % uint64(shards))
}

// Batch is encoded rows. Batches can be filled in parallel.
type Batch struct {
	Records [][]byte // of each shard
	size    int
}

// NewBatch returns an empty batch with room for about size bytes.
func NewBatch(shards, size int) *Batch {
	b := &Batch{Records: make([][]byte, shards)}
	for i := range b.Records {
		b.Records[i] = make([]byte, 0, size/shards)
	}
	return b
}

// Add copies in a row that has passed Schema.CheckRow. If the row cannot be stored, the batch stays as it was.
func (b *Batch) Add(r *index.Row) error {
	shard := ShardOf(r.ID, len(b.Records))
	shards := b.Records[shard : shard+1]
	if r.Kind == index.Truncate {
		shards = b.Records
	}
	for i, records := range shards {
		grown, err := appendRecord(records, r)
		if err != nil {
			return err
		}
		shards[i], b.size = grown, b.size+len(grown)-len(records)
	}
	return nil
}

// Capacity is the memory that the batch holds.
func (b *Batch) Capacity() (n int) {
	for _, records := range b.Records {
		n += cap(records)
	}
	return n
}

// Size is the bytes that the added rows take in a segment.
func (b *Batch) Size() int { return b.size }

func appendRecord(dst []byte, r *index.Row) ([]byte, error) {
	kind, start := kindOf(r), len(dst)
	number := slices.Index(recordKinds, kind)
	if number < 0 {
		return nil, fmt.Errorf("a write of kind %v cannot be stored", r.Kind)
	}
	dst = append(dst, byte(number))
	dst = binary.AppendUvarint(dst, uint64(r.Version.Stamp))
	dst = binary.AppendUvarint(dst, uint64(r.Version.Offset))
	dst = binary.AppendUvarint(dst, uint64(r.Version.Row))
	dst = append(binary.AppendUvarint(dst, uint64(len(r.ID))), r.ID...)
	if r.Kind == index.ConditionalDelete {
		dst = binary.AppendUvarint(dst, uint64(max(r.Before, 0)))
	}
	if kind.hasDoubts {
		dst = binary.AppendUvarint(dst, uint64(r.Doubts))
	}
	if kind.hasVector {
		if r.Key != (index.Key{}) {
			dst[start] |= hasKey
			dst = le.AppendUint64(le.AppendUint64(dst, r.Key.Model), r.Key.Words)
		}
		dst = kind.vector.Append(dst, r.Vector)
	}
	var err error
	if r.Kind.HasValues() && len(r.Fields) > 0 {
		dst[start] |= hasFields
		dst, err = appendSized(dst, r.Fields, fields.Append)
	}
	if err == nil && kind.hasNames() {
		dst, err = appendSized(dst, r.Fields, fields.AppendValueless)
	}
	return dst, err
}

// appendSized appends an encoding of some fields, after its length.
func appendSized(dst []byte, f map[string]any, encode func([]byte, map[string]any) ([]byte, error)) ([]byte, error) {
	at := len(dst)
	dst, err := encode(le.AppendUint32(dst, 0), f)
	if err == nil {
		le.PutUint32(dst[at:], uint32(len(dst)-at-4))
	}
	return dst, err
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

func (c *cursor) sized() []byte {
	if b := c.take(4); b != nil {
		return c.take(uint64(le.Uint32(b)))
	}
	return nil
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
	first := c.take(1)[0]
	number := first &^ (hasKey | hasFields)
	if int(number) >= len(recordKinds) {
		return r, fmt.Errorf("a record of kind %d is %w", number, section.ErrNewer)
	}
	kind := recordKinds[number]
	r.Kind, r.NoVector, c.bad = kind.write, kind.noVector, !kind.write.HasValues() && first != number
	r.Version.Stamp = int64(c.uvarint(math.MaxInt64))
	r.Version.Offset = int64(c.uvarint(math.MaxInt64))
	r.Version.Row = int32(c.uvarint(math.MaxInt32))
	r.ID = string(c.take(c.uvarint(index.MaxIDBytes)))
	if r.Kind == index.ConditionalDelete {
		r.Before = int64(c.uvarint(math.MaxInt64))
	}
	if kind.hasDoubts {
		r.Doubts = index.Doubts(c.uvarint(math.MaxInt8))
	}
	if first&hasKey != 0 {
		if b := c.take(16); b != nil {
			r.Key = index.Key{Model: le.Uint64(b), Words: le.Uint64(b[8:])}
		}
	}
	if kind.hasVector {
		if b := c.take(uint64(len(buf) * kind.vector.Size())); b != nil {
			kind.vector.Read(buf, b)
			r.Vector = buf
		}
	}
	if first&hasFields != 0 {
		r.Fields, err = fields.Decode(c.sized(), nil)
	}
	if err == nil && kind.hasNames() {
		r.Fields, err = fields.DecodeValueless(c.sized(), r.Fields)
	}
	if c.bad || err != nil {
		return r, section.Corrupt("a record is malformed")
	}
	return r, nil
}

// Rows are decoded a few at a time, so that they stay in cache and a large segment costs no more memory.
const (
	chunkRows   = 512
	chunkFloats = 4 * index.MaxDim
)

type chunk struct {
	rows    [chunkRows]index.Row
	vectors [chunkFloats]float32
}

var chunks = sync.Pool{New: func() any { return new(chunk) }}

// Rows passes a shard's rows to use, which must not keep them.
func (s *Segment) Rows(shard int, use func([]index.Row) error) (err error) {
	if len(s.Records[shard]) == 0 {
		return nil
	}
	defer s.annotate(&err)
	buf, dim := chunks.Get().(*chunk), s.Dim
	defer chunks.Put(buf)
	for c := (cursor{rest: s.Records[shard]}); len(c.rest) > 0; {
		n := 0
		for ; n < min(chunkRows, chunkFloats/dim) && len(c.rest) > 0; n++ {
			r := &buf.rows[n]
			if *r, err = c.record(buf.vectors[n*dim : (n+1)*dim : (n+1)*dim]); err != nil {
				return err
			}
			r.Version.Partition = int32(s.Partition)
			if v := r.Version; v.Offset < s.First || v.Offset >= s.End.Offset || v.Stamp > s.End.Stamp {
				return section.Corrupt("a record at offset %d does not belong in it", v.Offset)
			}
		}
		if err := use(buf.rows[:n]); err != nil {
			return err
		}
	}
	return nil
}

func (s *Segment) eachRow(use func(shard int, r index.Row) error) (err error) {
	for shard := 0; err == nil && shard < s.Shards; shard++ {
		err = s.Rows(shard, func(rows []index.Row) (err error) {
			for i := 0; err == nil && i < len(rows); i++ {
				err = use(shard, rows[i])
			}
			return err
		})
	}
	return err
}

// Digest sums a hash of each row and its version, so it does not depend on where segments are cut. It leaves out
// keys, which depend on the model that was serving, and stamps, which may depend on when ingest read a message.
func (s *Segment) Digest() (sum uint64, err error) {
	var record []byte
	err = s.eachRow(func(_ int, r index.Row) (err error) {
		r.Key, r.Version.Stamp = index.Key{}, 0
		record, err = appendRecord(record[:0], &r)
		sum += xxhash.Sum64(record)
		return err
	})
	return sum, err
}
