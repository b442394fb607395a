package ondisk

import (
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
)

// Summer makes the checksums of a section's blocks.
type Summer struct {
	// Arena holds Sums, and Size is that of a block.
	Arena *spill.Arena
	Size  int
	// Sums has the CRC-32C of each block so far.
	Sums []uint32

	room int // in the last block
}

// Add takes the section's next bytes.
func (s *Summer) Add(data []byte) {
	for len(data) > 0 {
		if s.room == 0 {
			s.Sums, s.room = spill.Append(s.Arena, s.Sums, 0), s.Size
		}
		n, sum := min(s.room, len(data)), &s.Sums[len(s.Sums)-1]
		*sum = section.Checksum(*sum, data[:n])
		data, s.room = data[n:], s.room-n
	}
}
