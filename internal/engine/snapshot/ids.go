package snapshot

import (
	"errors"
	"math/bits"
	"slices"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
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

// The layout of a slot, and of Hash. All of it is part of the stored format.
const (
	maxInline         = 7       // bytes of an id that fit in a slot, beside their count
	inlineLengthShift = 56      // where that count is
	inText            = 1 << 63 // marks the slot of a longer id
	offsetBits        = 48

	// emptyPlace is a place of Hash without a row, which is why the others hold row+1.
	emptyPlace = 0
	// hashMixer is 2⁶⁴ divided by the golden ratio. Multiplying by it makes the high bits, which choose
	// the place, depend on all the bits of the hash.
	hashMixer = 0x9e3779b97f4a7c15
)

// hashSize keeps a third of Hash empty, and always one place, at which a search for an absent id ends.
// A fuller table would be smaller, and slower to probe.
func hashSize(rows int) int { return rows*3/2 + 1 }

// Append gives the next row its id.
func (t *IDs) Append(a *spill.Arena, id string) {
	t.Slots = spill.Grow(a, t.Slots, 1)
	if len(id) > maxInline {
		t.Slots = append(t.Slots, inText|uint64(len(id))<<offsetBits|uint64(len(t.Text)))
		t.Text = append(spill.Grow(a, t.Text, len(id)), id...)
		return
	}
	t.Slots = append(t.Slots, uint64(len(id))<<inlineLengthShift)
	copy(section.Bytes(t.Slots[len(t.Slots)-1:]), id)
}

// Bytes returns a row's id, in the table's memory.
func (t *IDs) Bytes(row uint32) []byte {
	slot := t.Slots[row]
	if slot&inText == 0 {
		return section.Bytes(t.Slots[row : row+1])[:slot>>inlineLengthShift]
	}
	offset, length := textSpan(slot)
	return t.Text[offset : offset+length]
}

// textSpan returns where in Text the id of a slot marked inText is.
func textSpan(slot uint64) (offset, length uint64) {
	return slot & (1<<offsetBits - 1), slot &^ inText >> offsetBits
}

// Index fills Hash. It returns an id that occurs twice, if there is one.
func (t *IDs) Index(a *spill.Arena) (repeated string, ok bool) {
	t.Hash = spill.Make[uint32](a, hashSize(len(t.Slots)))
	for row := range uint32(len(t.Slots)) {
		if replaced := t.Put(NewID(t.String(row)), row); replaced {
			return t.String(row), false
		}
	}
	return "", true
}

// WithRoom returns a copy of t whose Hash has room for so many more rows. If that takes a new one, it drops
// the old, and leaves out the dead rows. The others must have distinct ids.
func (t *IDs) WithRoom(a *spill.Arena, more int, dead bitset.Paged) IDs {
	roomy := *t
	if rows := len(t.Slots) + more; len(t.Hash) < hashSize(rows) {
		spill.Drop(a, t.Hash)
		roomy.Hash = spill.Make[uint32](a, 2*hashSize(rows)) // doubling keeps the rehashing to about once for each row
		for row := range uint32(len(t.Slots)) {
			if dead.Has(row) {
				continue
			}
			// No other row has this id, so those on the way need not be read.
			at := roomy.home(NewID(t.String(row)))
			for roomy.Hash[at] != emptyPlace {
				at = roomy.after(at)
			}
			roomy.Hash[at] = row + 1
		}
	}
	return roomy
}

// Put makes an id find a row that has it, and reports whether it found another before.
func (t *IDs) Put(id ID, row uint32) (replaced bool) {
	place := &t.Hash[t.place(id)]
	replaced, *place = *place != emptyPlace, row+1
	return replaced
}

// String is Bytes as a string, which borrows the table's memory too.
func (t *IDs) String(row uint32) string {
	b := t.Bytes(row)
	return unsafe.String(unsafe.SliceData(b), len(b))
}

// ID is an id with its hash, to look up in several tables.
type ID struct {
	text string
	hash uint64
}

// NewID hashes an id.
func NewID(text string) ID { return ID{text, xxhash.Sum64String(text) * hashMixer} }

func (id ID) String() string { return id.text }

// home returns the first place in Hash where an id may be, and after the next.
func (t *IDs) home(id ID) uint64 {
	at, _ := bits.Mul64(id.hash, uint64(len(t.Hash)))
	return at
}

func (t *IDs) after(at uint64) uint64 {
	if at+1 == uint64(len(t.Hash)) {
		return 0
	}
	return at + 1
}

// place returns where id is in Hash, or the empty place where it would go.
func (t *IDs) place(id ID) uint64 {
	at := t.home(id)
	for t.Hash[at] != emptyPlace && t.String(t.Hash[at]-1) != id.text {
		at = t.after(at)
	}
	return at
}

// prefetchedPlaces is enough for most searches of a table as full as they get.
const prefetchedPlaces = 3

// Prefetch asks the processor for what finding some ids will read, and for their versions. One at a time, each
// would wait for memory three times over. It reuses scratch, and returns it.
func (t *IDs) Prefetch(ids []ID, versions []Version, scratch []uint32) []uint32 {
	if len(t.Slots) == 0 {
		return scratch
	}
	scratch = scratch[:0]
	for _, id := range ids {
		scratch = append(scratch, uint32(t.home(id)))
	}
	simd.Prefetch(t.Hash, 1, scratch)
	for _, home := range scratch[:len(ids)] {
		for _, found := range t.Hash[home:min(int(home)+prefetchedPlaces, len(t.Hash))] {
			if found == emptyPlace {
				break
			}
			scratch = append(scratch, found-1)
		}
	}
	simd.Prefetch(t.Slots, 1, scratch[len(ids):])
	scratch = scratch[:0]
	for _, id := range ids {
		if row, ok := t.Find(id); ok {
			scratch = append(scratch, row)
		}
	}
	simd.Prefetch(versions, 1, scratch)
	return scratch
}

// Find returns an id's row.
func (t *IDs) Find(id ID) (row uint32, ok bool) {
	if len(t.Slots) == 0 {
		return 0, false
	}
	found := t.Hash[t.place(id)]
	return found - 1, found != emptyPlace
}

// RowOf is Find for an id that has not been hashed.
func (t *IDs) RowOf(id string) (row uint32, ok bool) { return t.Find(NewID(id)) }

// check validates a table that was read from a file, so that Bytes stays in bounds and Find ends.
func (t *IDs) check(rows int) error {
	ok := len(t.Slots) == rows && slices.Contains(t.Hash, emptyPlace) && int(slices.Max(t.Hash)) <= rows
	for _, slot := range t.Slots {
		if slot&inText == 0 {
			ok = ok && slot>>inlineLengthShift <= maxInline
		} else {
			offset, length := textSpan(slot)
			ok = ok && offset+length <= uint64(len(t.Text))
		}
	}
	if !ok {
		return errors.New("the id table points outside itself")
	}
	return nil
}
