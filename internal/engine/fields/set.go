package fields

import (
	"errors"
	"fmt"
	"math"
)

// Set is the stored fields of a fixed run of rows, with an index of every field. It is safe for
// concurrent use.
//
// A blob is empty if no row has fields. Otherwise it holds the members below, in their order.
type Set struct {
	rows int

	holders ints  // the rows that have fields, if few do; otherwise empty
	stored  table // the encoded fields of each holder, or of each row
	names   table // sorted
	columns table // one for each name
}

// Open reads a blob that Build made from the same number of rows. The Set uses the blob in place,
// so it must stay mapped and unchanged. Open checks the structure, so that no later call can go out
// of bounds; noticing changed values is the job of the caller's checksum.
func Open(blob []byte, rows int) (*Set, error) {
	if err := checkRows(rows); err != nil {
		return nil, err
	}
	s := &Set{rows: rows}
	if len(blob) == 0 {
		return s, nil
	}
	r := reader{rest: blob}
	s.holders = r.ints()
	s.stored = r.table()
	s.names = r.table()
	s.columns = r.table()
	holders := s.holders.len()
	if holders == 0 { // stored has a place for every row
		holders = rows
	}
	if !r.done() || !s.stored.valid() || !s.names.valid() || !s.columns.valid() ||
		!s.holders.rises(rows) || s.stored.len() != holders || s.names.len() != s.columns.len() {
		return nil, errors.New("the field index is damaged")
	}
	for i := range s.columns.len() {
		var c column
		if !c.read(s.columns.at(i), rows) || !c.valid() {
			return nil, fmt.Errorf("the index of field %.64q is damaged", s.names.at(i))
		}
	}
	return s, nil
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

func (s *Set) condition(c *Filter) node {
	at := s.names.search(0, []byte(c.field))
	if at >= s.names.len() || string(s.names.at(at)) != c.field {
		return newConstant(c.negated, s.rows)
	}
	n := new(ranked)
	n.read(s.columns.at(at), s.rows)
	return n.bind(c)
}
