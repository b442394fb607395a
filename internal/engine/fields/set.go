package fields

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"strings"
	"sync"
)

// Set is the stored fields of a fixed run of rows, with an index of every field. It is safe for
// concurrent use.
//
// A blob is empty if no row has fields. Otherwise it holds the members below, in their order.
type Set struct {
	// IDs is set by the owner, so that filters can name the id.
	IDs Finder

	rows int

	holders ints  // the rows that have fields, if few do; otherwise empty
	stored  table // the encoded fields of each holder, or of each row
	names   table // sorted
	columns table // one for each name

	guard Guard
	ready []lazyColumn // one for each name

	// These return the rows in two orders of their ids. Each sorts them when it is first called.
	byID, byText func() []uint32
}

// lazyColumn is read when a filter first names its field. With a guard, that is also when it is checked.
type lazyColumn struct {
	once   sync.Once
	column *column // nil if it is damaged
}

// Guard checks the parts of a blob that has not been checked whole.
type Guard interface {
	// Check reports whether a part of the blob is as it was written.
	Check(part []byte) bool
	// Fail is told of damage that Check did not see.
	Fail(err error)
}

// Open reads a blob that Build made from the same number of rows. The Set uses the blob in place,
// so it must stay mapped and unchanged. Open checks the structure, so that no later call can go out
// of bounds; noticing changed values is the job of the caller's checksum.
//
// With a guard, which may be nil, Open reads neither the rows nor the columns. The caller must then check what
// Row returns, and must drop a Selection if the guard has seen damage.
func Open(blob []byte, rows int, guard Guard) (*Set, error) {
	if err := checkRows(rows); err != nil {
		return nil, err
	}
	s := &Set{rows: rows, guard: guard}
	s.byID = sync.OnceValue(func() []uint32 { return s.sortRows(classify) })
	s.byText = sync.OnceValue(func() []uint32 { return s.sortRows(asText) })
	if len(blob) == 0 {
		return s, nil
	}
	r := reader{rest: blob}
	s.holders = r.ints()
	s.stored = r.table()
	storedEnd := len(blob) - len(r.rest)
	s.names = r.table()
	s.columns = r.table()
	holders := s.holders.len()
	if holders == 0 { // stored has a place for every row
		holders = rows
	}
	intact := r.done() && (guard == nil ||
		guard.Check(blob[:storedEnd-len(s.stored.data)]) && guard.Check(blob[storedEnd:len(blob)-len(s.columns.data)]))
	if !intact || !s.stored.valid() || !s.names.valid() || !s.columns.valid() ||
		!s.holders.rises(rows) || s.stored.len() != holders || s.names.len() != s.columns.len() {
		return nil, errors.New("the field index is damaged")
	}
	s.ready = make([]lazyColumn, s.columns.len())
	for i := 0; guard == nil && i < s.columns.len(); i++ {
		if err := s.checkColumn(i); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *Set) checkColumn(i int) error {
	var c column
	if b := s.columns.at(i); s.guard != nil && !s.guard.Check(b) || !c.read(b, s.rows) || !c.valid() {
		return fmt.Errorf("the index of field %.64q is damaged", s.names.at(i))
	}
	return nil
}

// column returns the index of a field, or nil if no row has the field or the index is damaged.
func (s *Set) column(name string) *column {
	i := s.names.search(0, []byte(name))
	if i >= s.names.len() || string(s.names.at(i)) != name {
		return nil
	}
	s.ready[i].once.Do(func() { s.ready[i].column = s.readColumn(i) })
	return s.ready[i].column
}

func (s *Set) readColumn(i int) *column {
	if s.guard != nil {
		if err := s.checkColumn(i); err != nil {
			s.guard.Fail(err)
			return nil
		}
	}
	c := new(column)
	c.read(s.columns.at(i), s.rows)
	c.upgrade()
	return c
}

func checkRows(rows int) error {
	if rows < 0 || rows > math.MaxUint32 {
		return fmt.Errorf("%d rows: a field index holds 0 to %d", rows, math.MaxUint32)
	}
	return nil
}

// Len counts the rows.
func (s *Set) Len() int { return s.rows }

// Row returns the encoded fields of row i. The bytes belong to the blob.
func (s *Set) Row(i int) []byte {
	if n := s.holders.len(); n > 0 {
		at := s.holders.search(0, n, i)
		if at == n || s.holders.at(at) != i {
			return nil
		}
		return s.stored.at(at)
	}
	if s.stored.len() <= 0 { // the blob is empty
		return nil
	}
	return s.stored.at(i)
}

// Select finds the rows that pass f. It searches the indexes and makes no pass over the rows.
func (s *Set) Select(f *Filter) *Selection { return newSelection(s, f) }

// Names yields the names of the fields that start with a prefix, in order.
func (s *Set) Names(prefix string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := s.names.search(0, []byte(prefix)); i < s.names.len(); i++ {
			if name := string(s.names.at(i)); !strings.HasPrefix(name, prefix) || !yield(name) {
				return
			}
		}
	}
}

func (s *Set) condition(c *Filter) node {
	column := s.column(c.field)
	if column == nil {
		return newConstant(c.negated, s.rows)
	}
	return (&columnMatch{column: *column}).bind(c)
}
