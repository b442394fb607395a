package collection

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/section"
)

var segmentFormat = section.Format{Name: "segment", Magic: "CAIRNSEG", Version: 2}

const (
	headSection      = "head"
	directorySection = "directory"
	shardPrefix      = "shard."

	// The head is the first section, so that one short read of a segment gives its end.
	headOffset = 64
	// A head has an epoch only if it is known, and never in format 1.
	headSize, headSizeWithEpoch = 60, 64
)

// segmentHead describes a segment. It is stored as it is, followed by its own CRC-32.
type segmentHead struct {
	Partition uint32
	Dim       uint32
	First     int64
	End       Position
}

func (h segmentHead) encode() []byte {
	b, _ := binary.Append(nil, le, h) // fails only for types without a fixed size
	if h.End.Epoch == 0 {
		b = b[:headSize-checksumBytes]
	}
	return le.AppendUint32(b, crc32.ChecksumIEEE(b))
}

// decodeHead reads the head that b starts with, of the segment that should be at this place.
func (c *Catalog) decodeHead(b []byte, partition int, first int64) (h segmentHead, err error) {
	hasSize := func(size int) bool {
		return len(b) >= size && crc32.ChecksumIEEE(b[:size-checksumBytes]) == le.Uint32(b[size-checksumBytes:])
	}
	var fields [headSizeWithEpoch - checksumBytes]byte
	switch {
	case hasSize(headSize):
		copy(fields[:], b[:headSize-checksumBytes])
	case hasSize(headSizeWithEpoch):
		copy(fields[:], b)
	default:
		return h, section.Corrupt("its head is damaged")
	}
	if _, err := binary.Decode(fields[:], le, &h); err != nil {
		return h, err
	}
	if int(h.Partition) != partition || h.First != first || h.End.Offset <= first || int(h.Dim) != c.Dim {
		return h, section.Corrupt("it holds offsets %d to %d of partition %d, in %d dimensions", h.First, h.End.Offset, h.Partition, h.Dim)
	}
	return h, nil
}

// Batch is encoded rows on their way into a segment. Batches can be filled in parallel.
type Batch struct {
	shards [][]byte
	size   int
	// needsFormat2 is set by fields that a program of format 1 would take for damage.
	needsFormat2 bool
}

// NewBatch returns an empty batch with room for about size bytes.
func (s Settings) NewBatch(size int) *Batch {
	b := &Batch{shards: make([][]byte, s.Shards)}
	for i := range b.shards {
		b.shards[i] = make([]byte, 0, size/s.Shards)
	}
	return b
}

// Add copies in a row that has passed Schema.CheckRow. It fails only if the fields cannot be stored.
func (b *Batch) Add(r *index.Row) error {
	records := &b.shards[ShardOf(r.ID, len(b.shards))]
	before := len(*records)
	grown, stored, err := appendRecord(*records, r)
	*records, b.size = grown, b.size+len(grown)-before
	b.needsFormat2 = b.needsFormat2 || !fields.InFormat1(stored)
	return err
}

// Capacity is the memory that the batch holds.
func (b *Batch) Capacity() (n int) {
	for _, records := range b.shards {
		n += cap(records)
	}
	return n
}

// Size is the bytes that the batch takes in a segment.
func (b *Batch) Size() int { return b.size }

// encodeSegment joins batches. A shard without rows has no section.
func (c *Catalog) encodeSegment(head segmentHead, batches []*Batch) ([]byte, error) {
	size := 256 + 160*c.Shards
	for _, b := range batches {
		size += b.size
	}
	buf, f := bytes.NewBuffer(make([]byte, 0, size)), segmentFormat
	if c.format1 {
		head.End.Epoch = 0
		if !slices.ContainsFunc(batches, func(b *Batch) bool { return b.needsFormat2 }) {
			f.Version = 1
		}
	}
	w, dir := f.NewWriter(buf), newDirectory(c.Shards, batches)
	w.Add(headSection, head.encode())
	if f.Version > 1 {
		w.Add(directorySection, dir.encode(c.Shards))
	}
	for _, e := range dir {
		w.Begin(shardSection(int(e.Shard)))
		for _, b := range batches {
			w.Append(b.shards[e.Shard])
		}
	}
	err := w.Close()
	return buf.Bytes(), err
}

func shardSection(shard int) string { return shardPrefix + strconv.Itoa(shard) }

// segment is a segment's head, and the records of the shards that it was read for.
type segment struct {
	segmentHead
	key     string
	records map[int][]byte // checked, and without the shards that have none
	file    *section.File  // nil unless all of it was read
}

// parseSegment reads a whole segment, and checks the records of some shards. Nil means all.
func (c *Catalog) parseSegment(data []byte, partition int, first int64, shards []int) (_ *segment, err error) {
	s := &segment{key: c.segmentKey(partition, first), records: map[int][]byte{}}
	defer s.annotate(&err)
	s.file, err = segmentFormat.Parse(data, func(name string) bool {
		return name == headSection || name == directorySection || strings.HasPrefix(name, shardPrefix)
	})
	if err != nil {
		return nil, err
	}
	head, err := s.file.Get(headSection)
	if err != nil {
		return nil, err
	}
	if s.segmentHead, err = c.decodeHead(head, partition, first); err != nil {
		return nil, err
	}
	if s.file.Version > 1 {
		if _, err := s.file.Get(directorySection); err != nil {
			return nil, err
		}
		if _, err := c.decodeDirectory(data[min(len(data), directoryOffset):]); err != nil {
			return nil, err
		}
	}
	for shard := range c.Shards {
		if name := shardSection(shard); s.file.Has(name) && wanted(shards, shard) {
			if s.records[shard], err = s.file.Get(name); err != nil {
				return nil, err
			}
		}
	}
	return s, nil
}

func wanted(shards []int, shard int) bool { return shards == nil || slices.Contains(shards, shard) }

// annotate puts the segment's key in an error.
func (s *segment) annotate(err *error) {
	if *err != nil {
		*err = fmt.Errorf("segment %s: %w", s.key, *err)
	}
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

// rows passes a shard's rows to use, which must not keep them.
func (s *segment) rows(shard int, use func([]index.Row) error) (err error) {
	data := s.records[shard]
	if len(data) == 0 {
		return nil
	}
	defer s.annotate(&err)
	buf := chunks.Get().(*chunk)
	defer chunks.Put(buf)
	dim := int(s.Dim)
	for c := (cursor{rest: data}); len(c.rest) > 0; {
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
