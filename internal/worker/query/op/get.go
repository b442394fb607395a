package op

import (
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/protocol"
)

var getRead = newRead(protocol.OpGet, func() read { return new(get) }, 2, "id", "ids", "fields", "after", "timeout_ms", "snapshot", "allow_partial")

// get is a request for rows by id. Fields is nil for all of them.
type get struct{ IDs, Fields []string }

func (r *get) set(c *Call, key string) {
	switch key {
	case "id":
		r.IDs = []string{c.scanner.id()}
	case "ids":
		r.IDs = c.scanner.ids(key)
	case "fields":
		r.Fields = c.scanner.names()
	}
}

func (r *get) answer(c *Call) error {
	partials, err := lookup.scatter(c, c.remoteShardsOf(r.IDs), r)
	if err != nil {
		return err
	}
	found := make(map[string]*row, len(r.IDs))
	for _, rows := range partials {
		for i := range rows {
			found[rows[i].ID] = &rows[i]
		}
	}
	var missing []string
	written := 0
	c.write(`{"rows":[`)
	for _, id := range r.IDs {
		if record := found[id]; record != nil {
			c.out, written = appendRecord(appendComma(c.out, written), record), written+1
		} else if !c.omitted(id) {
			missing = append(missing, id)
		}
		if err := c.fit(0); err != nil {
			return err
		}
	}
	c.write(`],"missing":`)
	c.out = appendList(c.out, missing, appendString)
	c.finish()
	return nil
}

var lookup = collector[get, []row]{protocol.OpGet, func(l *local, r *get) (rows []row, _ error) {
	var writer rowWriter
	err := l.eachRow(r.IDs, func(stored index.Row) error {
		fields.Keep(stored.Fields, r.Fields)
		rows = append(rows, writer.row(index.Hit{ID: stored.ID, Vector: stored.Vector, Fields: stored.Fields}))
		return l.keep(&rows[len(rows)-1])
	})
	return rows, err
}}
