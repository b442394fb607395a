package snapshot

import (
	"cmp"
	"slices"
	"unsafe"

	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
)

// Version is a row's place in the log, as it is stored.
type Version struct {
	Stamp     int64 `json:"stamp"`
	Offset    int64 `json:"offset"`
	Partition int32 `json:"partition"`
	Row       int32 `json:"row"`
}

// State is what a few rows and deletions have beside their version. Package index gives it its meaning.
type State struct {
	Patched Version
	Doubts  uint32
	// Entry is the number that the row or deletion has in its file or tail.
	Entry uint32
}

// States lists the states that are not zero, in order of entry.
type States []State

// Of returns an entry's state.
func (s States) Of(entry uint32) State {
	if i, ok := slices.BinarySearchFunc(s, entry, func(s State, entry uint32) int { return cmp.Compare(s.Entry, entry) }); ok {
		return s[i]
	}
	return State{}
}

// Append gives its state to an entry that comes after all the others.
func (s *States) Append(a *spill.Arena, entry int, state State) {
	if state.Patched != (Version{}) || state.Doubts != 0 {
		state.Entry = uint32(entry)
		*s = spill.Append(a, *s, state)
	}
}

func (s States) valid(entries int) bool {
	for i := range s {
		if int(s[i].Entry) >= entries || i > 0 && s[i].Entry <= s[i-1].Entry {
			return false
		}
	}
	return true
}

// History is what the writes so far have left that belongs to no id.
type History struct {
	// Truncated is the version of the last truncation.
	Truncated Version `json:"truncated,omitzero"`
	// UnappliedPatches counts those that found no row to change.
	UnappliedPatches int64 `json:"unapplied_patches,omitempty"`
}

// Versions and states are stored as they lie in memory, which is whole int64s without padding.

func recordBytes[T Version | State](records []T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(records))), len(records)*int(unsafe.Sizeof(*new(T))))
}

func viewRecords[T Version | State](b []byte) []T {
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(section.View[int64](b)))), len(b)/int(unsafe.Sizeof(*new(T))))
}
