package snapshot

import (
	"errors"
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/internal/section"
)

// IDs maps rows to ids and back.
type IDs struct {
	// Slots has one number for each row. An id of up to 7 bytes lies in its low bytes, with the length
	// in the top byte, so that reading it costs one cache miss. Otherwise the top bit is set, the next
	// 15 bits are the length and the low 48 an offset in Text.
	Slots []uint64
	Text  []byte
	// Hash is an open-addressed table of row+1, by xxHash64 of the id.
	Hash []uint32
}

const (
	maxInline  = 7
	outside    = 1 << 63
	offsetBits = 48
)

// Append gives the next row its id.
func (t *IDs) Append(id string) {
	if len(id) > maxInline {
		t.Slots = append(t.Slots, outside|uint64(len(id))<<offsetBits|uint64(len(t.Text)))
		t.Text = append(t.Text, id...)
		return
	}
	t.Slots = append(t.Slots, uint64(len(id))<<56)
	copy(section.Bytes(t.Slots[len(t.Slots)-1:]), id)
}

// Bytes returns a row's id, in the table's memory.
func (t *IDs) Bytes(row uint32) []byte {
	slot := t.Slots[row]
	if slot&outside == 0 {
		return section.Bytes(t.Slots[row : row+1])[:slot>>56]
	}
	offset, length := span(slot)
	return t.Text[offset : offset+length]
}

func span(slot uint64) (offset, length uint64) {
	return slot & (1<<offsetBits - 1), slot &^ outside >> offsetBits
}

// Index fills Hash. It returns an id that occurs twice, if there is one.
func (t *IDs) Index() (repeated string, ok bool) {
	t.Hash = make([]uint32, len(t.Slots)*3/2+1)
	for row := range t.Slots {
		id := t.Bytes(uint32(row))
		at := t.place(string(id))
		if t.Hash[at] != 0 {
			return string(id), false
		}
		t.Hash[at] = uint32(row) + 1
	}
	return "", true
}

// place returns where id is in Hash, or the empty place where it would go.
func (t *IDs) place(id string) uint64 {
	size := uint64(len(t.Hash))
	at, _ := bits.Mul64(xxhash.Sum64String(id)*0x9e3779b97f4a7c15, size)
	for t.Hash[at] != 0 && string(t.Bytes(t.Hash[at]-1)) != id {
		if at++; at == size {
			at = 0
		}
	}
	return at
}

// Find returns an id's row.
func (t *IDs) Find(id string) (row uint32, ok bool) {
	if len(t.Slots) == 0 {
		return 0, false
	}
	found := t.Hash[t.place(id)]
	return found - 1, found != 0
}

func (t *IDs) check(rows int) error {
	ok := len(t.Slots) == rows && slices.Contains(t.Hash, 0) && int(slices.Max(t.Hash)) <= rows
	for _, slot := range t.Slots {
		if offset, length := span(slot); slot&outside == 0 {
			ok = ok && slot>>56 <= maxInline
		} else {
			ok = ok && offset+length <= uint64(len(t.Text))
		}
	}
	if !ok {
		return errors.New("the id table points outside itself")
	}
	return nil
}
