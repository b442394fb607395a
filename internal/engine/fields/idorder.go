package fields

import (
	"cmp"
	"encoding/binary"
	"slices"
	"sort"
	"strings"
)

// The classes of id, in order.
const (
	negativeID uint8 = iota
	naturalID
	textID
)

// classify returns an id's class and, for an integer, a number that sorts as it does within that class.
func classify(id string) (class uint8, rank uint64) {
	switch size, negative, ok := parseID(id); {
	case !ok:
		return textID, 0
	case negative:
		return negativeID, -size
	default:
		return naturalID, size
	}
}

// CompareIDs is the order of a listing: integers by value, and then other ids by their bytes.
//
// The order of their hashes would need no sorting. But the first part of such a listing, once copied or deleted,
// would crowd into one part of the next hash table, and filling that would take quadratic time.
func CompareIDs(a, b string) int {
	classA, rankA := classify(a)
	classB, rankB := classify(b)
	if classA == textID && classB == textID {
		return strings.Compare(a, b)
	}
	return cmp.Or(cmp.Compare(classA, classB), cmp.Compare(rankA, rankB))
}

// RowsByID returns the rows in the order of CompareIDs. The first call sorts them, and they are then kept.
func (s *Set) RowsByID() []uint32 { return s.byID() }

// asText is classify for the order of the ids' bytes.
func asText(string) (class uint8, rank uint64) { return textID, 0 }

type sortedID struct {
	rank  uint64
	row   uint32
	class uint8
}

func compareSorted(a, b sortedID) int {
	if a.class != b.class {
		return int(a.class) - int(b.class)
	}
	return cmp.Compare(a.rank, b.rank)
}

func (s *Set) sortRows(classify func(string) (uint8, uint64)) []uint32 {
	ids := make([]sortedID, s.rows)
	for row := range uint32(s.rows) {
		ids[row].row = row
		ids[row].class, ids[row].rank = classify(s.IDs.String(row))
	}
	slices.SortFunc(ids, compareSorted)
	s.sortText(ids[sort.Search(len(ids), func(i int) bool { return ids[i].class == textID }):], 0)
	rows := make([]uint32, len(ids))
	for i, id := range ids {
		rows[i] = id.row
	}
	return rows
}

// sortText sorts ids that agree up to a byte. It goes by a few bytes at a time, held in their ranks, because
// comparing the ids themselves would wait for memory each time.
func (s *Set) sortText(ids []sortedID, from int) {
	const step = 7 // bytes of a rank; its last counts them, which tells a zero byte from the id's end
	for i := range ids {
		var rank [step + 1]byte
		rank[step] = byte(copy(rank[:step], s.IDs.String(ids[i].row)[from:]))
		ids[i].rank = binary.BigEndian.Uint64(rank[:])
	}
	slices.SortFunc(ids, compareSorted)
	for len(ids) > 0 {
		tied := 1
		for tied < len(ids) && ids[tied].rank == ids[0].rank {
			tied++
		}
		if tied > 1 && byte(ids[0].rank) == step {
			s.sortText(ids[:tied], from+step)
		}
		ids = ids[tied:]
	}
}
