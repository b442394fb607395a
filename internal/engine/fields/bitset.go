package fields

import (
	"encoding/binary"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// scratch is a bit set whose memory is reused from one filter to the next.
type scratch struct{ bitset.Set }

var scratches = sync.Pool{New: func() any { return new(scratch) }}

// filled returns the set of a node's matches, which the caller releases.
func filled(n node, rows int) *scratch {
	s := scratches.Get().(*scratch)
	words := bitset.Words(rows)
	s.Set = slices.Grow(s.Set[:0], words)[:words]
	clear(s.Set)
	n.fill(s.Set)
	return s
}

func (s *scratch) release() { scratches.Put(s) }

// listByFill appends a node's matches in order.
func listByFill(dst []uint32, n node, rows int) []uint32 {
	s := filled(n, rows)
	defer s.release()
	return s.AppendRows(dst)
}

// fillByMatch adds a node's matches to b by testing every row.
func fillByMatch(b bitset.Set, n node, rows int) {
	for row := range uint32(rows) {
		if n.match(row) {
			b.Add(row)
		}
	}
}

// wordBytes is the size of one word of a bitset.Set.
const wordBytes = 8

// bitmap is a bitset.Set as a snapshot stores it. It need not be aligned, so it is read as bytes.
type bitmap []byte

// bitmapSize returns the bytes in a bitmap of so many rows.
func bitmapSize(rows int) int { return wordBytes * bitset.Words(rows) }

func (m bitmap) has(row uint32) bool { return m[row/8]>>(row%8)&1 != 0 }

func (m bitmap) word(i int) uint64 { return binary.LittleEndian.Uint64(m[wordBytes*i:]) }
