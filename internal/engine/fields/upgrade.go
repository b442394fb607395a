package fields

import (
	"slices"

	"github.com/cairn-search/cairn/internal/spill"
)

// upgrade indexes a column again, in memory, if it has strings that read as times only as text. Format 1
// did that to all of them, and format 2 to a date with a Z, and a filter must find them as it finds the same strings in newer rows.
func (c *column) upgrade() {
	if !c.hasTimeAsText(kindText) && !c.hasTimeAsText(kindMember) {
		return
	}
	var arena spill.Arena
	defer arena.Close()
	b := newBuilder(&arena)
	var rows []uint32
	for rank := range c.keys.len() {
		key := c.keys.at(rank)
		if len(key) == 0 { // the rows without the field
			continue
		}
		rows = (&columnMatch{column: *c, spans: []span{{rank, rank + 1}}}).list(rows[:0])
		for _, b.row = range rows {
			if key[0] == kindText || key[0] == kindMember {
				b.keyer.scalar(value{tag: tagText, text: key[1:]}, key[0] == kindMember)
			} else {
				b.use(nil, key)
			}
		}
	}
	if len(b.uses) > 0 {
		_, indexes := b.index(c.rows)
		c.read(slices.Clone(indexes.data), c.rows)
	}
}

func (c *column) hasTimeAsText(kind byte) bool {
	end := c.keys.search(0, []byte{kind, '9' + 1})
	for rank := c.keys.search(0, []byte{kind, '0'}); rank < end; rank++ {
		if key := c.keys.at(rank); len(key) > 0 {
			if _, ok := parseTime(key[1:]); ok {
				return true
			}
		}
	}
	return false
}
