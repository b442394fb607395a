// Package segment is the stored form of the log: how a run of one partition's writes is laid out in an object, and
// read back whole or by shard. Package collection decides which segments make up the log.
package segment

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
)

// Only the newest version is written. The others are still read: version 2 has fewer kinds of record and no Ahead in its
// head, and version 1 has no directory or epoch either.
var format = section.Format{Name: "segment", Magic: "CAIRNSEG", Version: 3}

var le = binary.LittleEndian

const (
	headSection      = "head"
	directorySection = "directory"
	shardPrefix      = "shard."

	// The head is the first section, so that one short read of a segment gives its end.
	headOffset = 64
	// A head ends before its last one or two numbers if they are zero.
	headSize, headSizeWithEpoch, fullHeadSize = 60, 64, 72
)

// Position is a place in one partition's log, between two segments. Its counts run from the
// collection's start, so that the difference of two positions describes what lies between them.
type Position struct {
	Offset   int64 `json:"offset"`             // the next Kafka offset
	Stamp    int64 `json:"stamp,omitempty"`    // the stamp of the message before it
	Writes   int64 `json:"writes,omitempty"`   // writes stored, of any kind
	Rejected int64 `json:"rejected,omitempty"` // rows and unreadable messages refused
	Skipped  int64 `json:"skipped,omitempty"`  // offsets that Kafka had trimmed, passed over on request
	// Epoch is one more than the Kafka leader epoch of the message before it, or zero if that is not known.
	// It lets ingest ask a later leader whether it has that message.
	Epoch int32 `json:"epoch,omitempty"`
	// Ahead is how far past Stamp the highest Kafka timestamp lies, if ingest has refused one as being in the future.
	Ahead int64 `json:"ahead,omitempty"`
}

// Timestamp returns the highest Kafka timestamp of the messages before p.
func (p Position) Timestamp() int64 { return p.Stamp + p.Ahead }

func (p Position) headSize() int {
	switch {
	case p.Ahead != 0:
		return fullHeadSize
	case p.Epoch != 0:
		return headSizeWithEpoch
	}
	return headSize
}

// directoryOffset is where the directory starts in a segment that ends at p.
func (p Position) directoryOffset() int {
	return int(section.Aligned(uint64(headOffset + p.headSize())))
}

// Ref names a segment, and has what its contents must agree with.
type Ref struct {
	Key         string
	Partition   int
	First       int64 // its first offset
	Dim, Shards int
}

// Segment is a segment's end, and the checked records of the shards that it was read for.
type Segment struct {
	Ref
	End Position
	Batch
	file *section.File // nil unless all of it was read
}

// head is stored as it is, followed by its own CRC-32.
type head struct {
	Partition, Dim uint32
	First          int64
	End            Position
}

// Encode returns the segment that has these batches, and ends at end. A shard without rows has no section.
func (r Ref) Encode(end Position, batches ...*Batch) ([]byte, error) {
	h, _ := binary.Append(nil, le, head{uint32(r.Partition), uint32(r.Dim), r.First, end}) // fails only for types without a fixed size
	h = h[:end.headSize()-checksumBytes]
	dir, size := newDirectory(end, r.Shards, batches...), 256+160*r.Shards
	for _, e := range dir {
		size += int(e.Length)
	}
	buf := bytes.NewBuffer(make([]byte, 0, size))
	w := format.NewWriter(buf)
	w.Add(headSection, le.AppendUint32(h, crc32.ChecksumIEEE(h)))
	w.Add(directorySection, dir.encode(r.Shards))
	for _, e := range dir {
		w.Begin(shardSection(int(e.Shard)))
		for _, b := range batches {
			w.Append(b.Records[e.Shard])
		}
	}
	err := w.Close()
	return buf.Bytes(), err
}

func shardSection(shard int) string { return shardPrefix + strconv.Itoa(shard) }

// ParseEnd returns the end that a segment's head records, given the segment's first bytes. The rest may be damaged.
func (r Ref) ParseEnd(front []byte) (Position, error) {
	b := front[min(len(front), headOffset):]
	for _, size := range []int{headSize - checksumBytes, headSizeWithEpoch - checksumBytes, fullHeadSize - checksumBytes} {
		if len(b) < size+checksumBytes || crc32.ChecksumIEEE(b[:size]) != le.Uint32(b[size:]) {
			continue
		}
		var padded [fullHeadSize]byte
		var h head
		copy(padded[:], b[:size])
		_, _ = binary.Decode(padded[:], le, &h) // it has enough bytes
		if int(h.Partition) != r.Partition || h.First != r.First || h.End.Offset <= r.First || int(h.Dim) != r.Dim {
			return h.End, section.Corrupt("it holds offsets %d to %d of partition %d, in %d dimensions", h.First, h.End.Offset, h.Partition, h.Dim)
		}
		return h.End, nil
	}
	return Position{}, section.Corrupt("its head is damaged")
}

// Parse reads a whole segment, and checks the records of some shards. Nil means all.
func (r Ref) Parse(data []byte, shards []int) (_ *Segment, err error) {
	defer r.annotate(&err)
	s := &Segment{Ref: r, Batch: Batch{Records: make([][]byte, r.Shards)}}
	s.file, err = format.Parse(data, func(name string) bool {
		return name == headSection || name == directorySection || strings.HasPrefix(name, shardPrefix)
	})
	if err == nil {
		_, err = s.file.Get(headSection)
	}
	if err == nil {
		s.End, err = r.ParseEnd(data)
	}
	if err == nil && s.hasDirectory() {
		if _, err = s.file.Get(directorySection); err == nil {
			_, err = r.parseDirectory(data, s.End)
		}
	}
	for shard := 0; err == nil && shard < r.Shards; shard++ {
		if name := shardSection(shard); wanted(shards, shard) && s.file.Has(name) {
			s.Records[shard], err = s.file.Get(name)
		}
	}
	return s, err
}

func (s *Segment) hasDirectory() bool { return s.file.Version > 1 }

func wanted(shards []int, shard int) bool { return shards == nil || slices.Contains(shards, shard) }

// annotate puts the segment's key in an error.
func (r Ref) annotate(err *error) {
	if *err != nil {
		*err = fmt.Errorf("segment %s: %w", r.Key, *err)
	}
}

// VerifyFile checks every byte of a segment that was read whole, and that a reader of one shard would find the
// records that a reader of all does.
func (s *Segment) VerifyFile() (err error) {
	defer s.annotate(&err)
	if s.hasDirectory() && !bytes.Equal(s.file.Section(directorySection), newDirectory(s.End, s.Shards, &s.Batch).encode(s.Shards)) {
		return section.Corrupt("its directory does not match its sections")
	}
	return s.file.Verify()
}

// VerifyRows checks that a whole segment's rows suit a schema, and that they and its counts follow from a position.
func (s *Segment) VerifyRows(schema index.Schema, from Position) (err error) {
	var writes int64
	err = s.eachRow(func(shard int, r index.Row) error {
		everywhere := r.Kind == index.Truncate
		if IsWrite(&r) && (!everywhere || shard == 0) {
			writes++
		}
		if err := schema.CheckRow(r); err != nil {
			return section.Corrupt("row %q: %v", r.ID, err)
		}
		if !everywhere && ShardOf(r.ID, s.Shards) != shard || r.Version.Stamp < from.Stamp {
			return section.Corrupt("row %q is in the wrong shard or out of order", r.ID)
		}
		return nil
	})
	if err == nil && (s.End.Writes-from.Writes != writes || s.End.Stamp < from.Stamp || s.End.Rejected < from.Rejected) {
		defer s.annotate(&err)
		return section.Corrupt("its counts do not follow from the segment before")
	}
	return err
}
