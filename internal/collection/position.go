package collection

import (
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/protocol"
)

// Position is a place in one partition's log.
type Position = segment.Position

// Positions has a Position for each partition. Partitions past its end are at zero, where a
// partition that is added to the topic starts.
type Positions []Position

// At returns one partition's position.
func (ps Positions) At(partition int) Position {
	if partition < len(ps) {
		return ps[partition]
	}
	return Position{}
}

// Covers reports whether ps is at or past other in every partition.
func (ps Positions) Covers(other Positions) bool {
	for p, pos := range other {
		if ps.At(p).Offset < pos.Offset {
			return false
		}
	}
	return true
}

// Offsets returns each partition's next offset.
func (ps Positions) Offsets() protocol.Offsets {
	offsets := make(protocol.Offsets, len(ps))
	for p, pos := range ps {
		offsets[int32(p)] = pos.Offset
	}
	return offsets
}

// Total sums the partitions' offsets and counts, and has the highest stamp.
func (ps Positions) Total() (sum Position) {
	for _, pos := range ps {
		sum.Offset += pos.Offset
		sum.Stamp = max(sum.Stamp, pos.Stamp)
		sum.Writes += pos.Writes
		sum.Rejected += pos.Rejected
		sum.Skipped += pos.Skipped
	}
	return sum
}

// Widened returns a copy that has at least so many partitions.
func (ps Positions) Widened(partitions int) Positions { return latest(ps, make(Positions, partitions)) }

func earliest(a, b Positions) Positions { return merge(a, b, true) }
func latest(a, b Positions) Positions   { return merge(a, b, false) }

func merge(a, b Positions, lower bool) Positions {
	out := make(Positions, max(len(a), len(b)))
	for p := range out {
		out[p] = b.At(p)
		if (a.At(p).Offset < out[p].Offset) == lower {
			out[p] = a.At(p)
		}
	}
	return out
}
