package fields

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"math"
	"slices"
	"sort"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/bitset"
)

// idName stands for the id in a filter.
const idName = "id"

// IDs gives each row's id.
type IDs interface{ String(row uint32) string }

// Finder also gives each id's row.
type Finder interface {
	IDs
	RowOf(id string) (row uint32, ok bool)
}

// Without returns a filter that passes what f passes, but for some ids. The filter f may be nil.
func (f *Filter) Without(ids []string) *Filter {
	c := condition(idName)
	c.ids = slices.Clone(ids)
	return f.and(c.negate())
}

// asID returns the id that a literal stands for: a string, or an integer in its decimal form.
func asID(literal json.Token) (string, bool) {
	n, isNumber := literal.(json.Number)
	if !isNumber {
		id, ok := literal.(string)
		return id, ok
	}
	if !strings.ContainsAny(string(n), ".eE") && n != "-0" {
		return string(n), true
	}
	f, _ := n.Float64()
	return strconv.FormatInt(int64(f), 10), f == math.Trunc(f) && math.Abs(f) < math.MaxInt64
}

// idCondition looks listed ids up, and finds each range of ids as a run of the sorted rows.
func (s *Set) idCondition(c *Filter) node {
	var listed []uint32
	for _, id := range c.ids {
		if row, ok := s.IDs.RowOf(id); ok && int(row) < s.rows { // the numbers after the rows are deletions
			listed = append(listed, row)
		}
	}
	slices.Sort(listed)
	r := &idRuns{runs: [][]uint32{listed}}
	if len(c.idRanges) == 0 {
		r.stats, r.has = counted(len(listed), s.rows, false), func(row uint32) bool {
			_, found := slices.BinarySearch(listed, row)
			return found
		}
		r.ordered = true
		return r
	}
	t, n := newIDScan(s.IDs, c, s.rows), len(listed)
	addRuns := func(rows []uint32, key func(dst []byte, id string) []byte) {
		first := func(bound []byte) int {
			return sort.Search(len(rows), func(i int) bool { return bytes.Compare(key(nil, s.IDs.String(rows[i])), bound) >= 0 })
		}
		for _, in := range c.idRanges {
			run := rows[first(in.lo):first(in.hi)] // finish has dropped the empty ranges
			r.runs, n = append(r.runs, run), n+len(run)
		}
	}
	if t.asNumber {
		rows := s.byID()
		integers := sort.Search(len(rows), func(i int) bool { return integerKey(nil, s.IDs.String(rows[i])) == nil })
		addRuns(rows[:integers], integerKey)
	}
	if t.asText {
		addRuns(s.byText(), textKey)
	}
	r.stats, r.has = counted(n, s.rows, len(c.ids) > 0 || t.asNumber && t.asText), t.match
	return r
}

// idCondition tests every row, since only the writer of a tail can look ids up.
func (t *Tail) idCondition(c *Filter) node { return newIDScan(t.IDs, c, t.rows) }

// idRuns matches the rows of some runs, which may overlap.
type idRuns struct {
	stats
	runs [][]uint32
	has  func(row uint32) bool
}

func (r *idRuns) match(row uint32) bool { return r.has(row) }

func (r *idRuns) list(dst []uint32) []uint32 {
	for _, run := range r.runs {
		dst = append(dst, run...)
	}
	return dst
}

func (r *idRuns) fill(b bitset.Set) {
	for _, run := range r.runs {
		for _, row := range run {
			b.Add(row)
		}
	}
}

// idScan matches ids by looking at each.
type idScan struct {
	stats
	ids       IDs
	condition *Filter
	// Which of an id's two readings the condition has a range for.
	asText, asNumber bool
}

func newIDScan(ids IDs, c *Filter, rows int) *idScan {
	has := func(kind byte) bool {
		return slices.ContainsFunc(c.idRanges, func(in interval) bool { return in.lo[0] <= kind && string(in.hi) > string(kind) })
	}
	t := &idScan{ids: ids, condition: c, asText: has(kindText), asNumber: has(kindNumber)}
	t.stats = stats{most: rows, guess: float64(min(len(c.ids), rows)), listCost: rows, fillCost: matchCost * rows, ordered: true}
	return t
}

func (t *idScan) match(row uint32) bool {
	id := t.ids.String(row)
	if _, found := slices.BinarySearch(t.condition.ids, id); found {
		return true
	}
	var buf [64]byte
	if t.asText && holds(t.condition.idRanges, textKey(buf[:0], id)) {
		return true
	}
	if !t.asNumber {
		return false
	}
	key := integerKey(buf[:0], id)
	return key != nil && holds(t.condition.idRanges, key)
}

func textKey(dst []byte, id string) []byte { return append(append(dst, kindText), id...) }

// integerKey returns the key of the integer that an id is, or nil.
func integerKey(dst []byte, id string) []byte {
	switch class, rank := classify(id); class {
	case negativeID:
		return intKey(dst, int64(rank))
	case naturalID:
		return uintKey(dst, rank)
	}
	return nil
}

func (t *idScan) list(dst []uint32) []uint32 { return listByFill(dst, t, t.most) }

func (t *idScan) fill(b bitset.Set) { fillByMatch(b, t, t.most) }

// The classes of id, in order.
const (
	negativeID uint8 = iota
	naturalID
	textID
)

// classify returns an id's class and, for an integer, its 64 bits, which sort as it does within that class. An id is
// an integer only in its plain decimal form, so "007" is text.
func classify(id string) (class uint8, rank uint64) {
	digits, negative := strings.CutPrefix(id, "-")
	if digits == "" || digits[0] == '0' && id != "0" {
		return textID, 0
	}
	for _, c := range []byte(digits) {
		digit := uint64(c - '0')
		if digit > 9 || rank > (math.MaxUint64-digit)/10 {
			return textID, 0
		}
		rank = 10*rank + digit
	}
	switch {
	case !negative:
		return naturalID, rank
	case rank <= -math.MinInt64:
		return negativeID, -rank
	}
	return textID, 0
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
