package op

import (
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/protocol"
)

var rowsRead = newRead(protocol.OpRows, func() read { return &rows{Limit: protocol.DefaultRows, Fields: []string{fields.All}} }, 0,
	"filter", "limit", "cursor", "fields", "return_vectors", "after", "timeout_ms", "snapshot")

// rows is a request for a page of the rows that pass a filter. Its fields are as in [index.Listing].
type rows struct {
	After         string
	Limit         int
	Fields        []string
	ReturnVectors bool
}

func (r *rows) set(c *Call, key string) {
	switch s := &c.scanner; key {
	case "limit":
		r.Limit = int(s.integer(key, 1, protocol.MaxRows))
	case "cursor":
		cursor, ok := protocol.ParseCursor(s.string(key))
		if !ok {
			s.fail(protocol.BadRequest, "cursor is not one that a page of rows gave")
		}
		r.After, c.Incarnations = cursor.ID, protocol.Incarnations(cursor.Incarnation)
		c.waitFor(cursor.Offsets)
	case "fields":
		r.Fields = s.names()
	case "return_vectors":
		r.ReturnVectors = s.boolean(key)
	}
}

// page is rows in the order of a listing. More says that there are others after them.
type page struct {
	Rows []row
	More bool
}

func (r *rows) answer(c *Call) error {
	pages, err := listing.scatter(c, c.Replica.Remote, r)
	if err != nil {
		return err
	}
	all := mergePages(pages)
	cursor := protocol.Cursor{Offsets: c.at.Offsets, Incarnation: c.at.Incarnation}
	if c.Snapshot != 0 {
		cursor.Offsets = nil // they would mean nothing to a version, and are no use to wait for
	}
	c.write(`{"rows":[`)
	for n, next := range all.Rows {
		before := len(c.out)
		c.out = appendRecord(appendComma(c.out, n), &next)
		// The cursor has the id in base64. At worst each of its bytes is an escape.
		if n == r.Limit || n > 0 && len(c.out)+8*len(next.ID) > c.pageRoom(c.positionJSON()) {
			c.out, all.More = c.out[:before], true
			break
		}
		cursor.ID = next.ID
	}
	c.write("]")
	if all.More {
		c.write(`,"cursor":"` + cursor.String() + `"`)
	}
	c.finish()
	return nil
}

// pageRoom is what one message has for rows, beside a position and a cursor that repeats it. A page has at
// least one row, however large.
func (c *Call) pageRoom(position []byte) int { return c.MessageBytes - 3*len(position) - 64 }

func mergePages(pages []page) (all page) {
	// A worker that has more to give may have a row just after its last, so the page ends there at the latest.
	var end string
	for _, p := range pages {
		all.Rows = append(all.Rows, p.Rows...)
		if p.More && (!all.More || index.CompareListed(p.Rows[len(p.Rows)-1].ID, end) < 0) {
			all.More, end = true, p.Rows[len(p.Rows)-1].ID
		}
	}
	all.Rows = slices.DeleteFunc(all.Rows, func(r row) bool { return all.More && index.CompareListed(r.ID, end) > 0 })
	slices.SortFunc(all.Rows, func(a, b row) int { return index.CompareListed(a.ID, b.ID) })
	return all
}

var listing = collector[rows, page]{protocol.OpRows, func(l *local, r *rows) (p page, _ error) {
	filter, err := l.filter()
	if err != nil {
		return p, err
	}
	var writer rowWriter
	// The row after the page shows whether there is another.
	for hit, err := range l.indexes.List(l.ctx, index.Listing{Filter: filter, After: r.After, Limit: r.Limit + 1, Fields: r.Fields, ReturnVectors: r.ReturnVectors}) {
		if err != nil {
			return p, err
		}
		next := writer.row(hit.Hit)
		if int(hit.Partition) != protocol.PartitionOf(hit.ID, l.view.Catalog.Partitions) {
			next.Members = fmt.Appendf(slices.Clip(next.Members), `,"partition":%d`, hit.Partition)
		}
		full := int(l.size.Add(int64(next.size()))) > l.call.pageRoom(l.view.PositionJSON)
		if p.More = len(p.Rows) == r.Limit || len(p.Rows) > 0 && full; p.More {
			break
		}
		p.Rows = append(p.Rows, next)
	}
	return p, nil
}}
