package segment

import (
	"encoding/binary"
	"fmt"

	"github.com/cairn-search/cairn/internal/section"
)

// A segment's directory follows its head, and says where each shard's records are. So one short read from the
// front lets a reader fetch only its own shards. It is the number of shards and of entries, the entries, and
// a checksum of all that.
type directory []directoryEntry

type directoryEntry struct {
	Shard, Checksum uint32
	Offset, Length  uint64
}

func (e directoryEntry) end() uint64 { return e.Offset + e.Length }

const (
	entryBytes    = 24
	countsBytes   = 8
	checksumBytes = 4
)

func directorySize(entries int) int { return countsBytes + entries*entryBytes + checksumBytes }

// newDirectory lists the shards that have records, where Encode will put them in a segment that ends at a position.
func newDirectory(at Position, shards int, batches ...*Batch) (d directory) {
	for shard := range shards {
		e := directoryEntry{Shard: uint32(shard)}
		for _, b := range batches {
			e.Length += uint64(len(b.Records[shard]))
			e.Checksum = section.Checksum(e.Checksum, b.Records[shard])
		}
		if e.Length > 0 {
			d = append(d, e)
		}
	}
	end := uint64(at.directoryOffset() + directorySize(len(d)))
	for i := range d {
		d[i].Offset = section.Aligned(end)
		end = d[i].end()
	}
	return d
}

func (d directory) encode(shards int) []byte {
	b := le.AppendUint32(le.AppendUint32(nil, uint32(shards)), uint32(len(d)))
	b, _ = binary.Append(b, le, d) // fails only for types without a fixed size
	return le.AppendUint32(b, section.Checksum(0, b))
}

// maxSegmentBytes is S3's limit for one write, and keeps sums of offsets from overflowing.
const maxSegmentBytes = 5 << 30

// parseDirectory reads the directory from the first bytes of a segment that ends at a position.
func (r Ref) parseDirectory(front []byte, at Position) (directory, error) {
	b, damaged := front[min(len(front), at.directoryOffset()):], section.Corrupt("its directory is damaged")
	if len(b) < countsBytes || len(b) < directorySize(int(le.Uint32(b[4:]))) {
		return nil, damaged
	}
	d := make(directory, le.Uint32(b[4:]))
	end := directorySize(len(d)) - checksumBytes
	if _, err := binary.Decode(b[countsBytes:end], le, d); err != nil || section.Checksum(0, b[:end]) != le.Uint32(b[end:]) {
		return nil, damaged
	}
	// The count leaves room for a later release to change it: this one would put the rows in the wrong shards.
	if shards := int(le.Uint32(b)); shards != r.Shards {
		return nil, fmt.Errorf("it is divided into %d shards and the collection into %d, so it is %w", shards, r.Shards, section.ErrNewer)
	}
	for i, e := range d {
		if int(e.Shard) >= r.Shards || e.Offset > maxSegmentBytes || e.Length > maxSegmentBytes ||
			i > 0 && (e.Shard <= d[i-1].Shard || e.Offset < d[i-1].end()) {
			return nil, damaged
		}
	}
	return d, nil
}
