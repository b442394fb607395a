package ondisk

import (
	"github.com/zeebo/xxh3"

	"github.com/cairn-search/cairn/internal/spill"
)

// checksum is a block's. Every search checks dozens, and XXH3 takes a fifth of the time of the container's CRC-32C.
func checksum(block []byte) uint32 { return uint32(xxh3.Hash(block)) }

// Summer makes the checksums of a section's blocks.
type Summer struct {
	// Arena holds the checksums, and Size is that of a block.
	Arena *spill.Arena
	Size  int

	sums    []uint32
	partial []byte // the start of the next block
}

// Add takes the section's next bytes.
func (s *Summer) Add(data []byte) {
	for len(data) > 0 {
		n := min(s.Size-len(s.partial), len(data))
		block := data[:n]
		data = data[n:]
		if n < s.Size {
			s.partial = append(s.partial, block...)
			block = s.partial
		}
		if len(block) == s.Size {
			s.end(block)
		}
	}
}

func (s *Summer) end(block []byte) {
	s.sums, s.partial = spill.Append(s.Arena, s.sums, checksum(block)), s.partial[:0]
}

// Finish returns the checksums.
func (s *Summer) Finish() []uint32 {
	if len(s.partial) > 0 {
		s.end(s.partial)
	}
	return s.sums
}
