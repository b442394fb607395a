package arrowio

import (
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/arrowio/internal/arrowipc"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// maxColumns ends a message whose rows keep bringing new fields, and so is mostly nulls.
const maxColumns = 4096

// Encode writes the first n rows, in order, as one Kafka message of at most maxBytes. It takes as
// many as fit, and always one: a single row may exceed maxBytes.
//
// No value is changed. Vectors go in the narrowest type that holds them exactly, and a field may
// have different types in different rows. A row whose fields cannot be written, such as one with a
// field called id, vector or _deleted, ends the message, and is an error when it comes first.
//
// It also gives the message's key, if it needs one. For a keyed topic the message is one row, or a null value to delete it.
func (t Topic) Encode(rows []index.Row, maxBytes int) (key, value []byte, n int, err error) {
	if len(rows) == 0 {
		return nil, nil, 0, errors.New("there are no rows to encode")
	}
	if t.Keyed {
		key, rows = jsonfile.Key(rows[0].ID, t.Columns.ID), rows[:1]
		if rows[0].Kind == index.Delete {
			return key, nil, 1, nil
		}
	}
	if value, n, err = t.encodeArrow(rows, maxBytes); err != nil {
		return nil, nil, 0, fmt.Errorf("row %.64q: %w", rows[0].ID, err)
	}
	return key, value, n, nil
}

// CheckRow says why a row cannot be written to the topic, if it cannot.
func (t Topic) CheckRow(row index.Row) error {
	if err := t.Schema.CheckRow(row); err != nil {
		return err
	}
	_, err := t.plain(row)
	return err
}

// plain returns a row with the fields that a message would give it.
func (t Topic) plain(row index.Row) (_ index.Row, err error) {
	if row.Kind == index.Delete {
		return index.Row{ID: row.ID, Kind: index.Delete}, nil
	}
	if row.Fields, err = table.Plain(row.Fields); err != nil {
		return row, err
	}
	for _, name := range []string{table.IDName, table.VectorName, table.DeletedName, t.Columns.ID, t.Columns.Vector} {
		if name != "" && row.Fields[name] != nil {
			return row, fmt.Errorf("a field cannot be called %.64q: a message has another use for that name", name)
		}
	}
	return row, nil
}

func (t Topic) encodeArrow(rows []index.Row, maxBytes int) (value []byte, n int, err error) {
	var plan messagePlan
	var taken []index.Row
	size, element := 0, table.Float32
	for _, row := range rows {
		row, err := t.plain(row)
		if err == nil {
			err = plan.add(&row)
		}
		if err != nil && len(taken) == 0 {
			return nil, 0, err
		}
		if len(taken) > 0 && (err != nil || !plan.fits(maxBytes)) {
			break
		}
		taken, size, element = append(taken, row), plan.size(), table.Narrowest(plan.misses)
	}
	if len(taken) < len(rows) && plan.layout.Columns > 0 { // forget the row that did not fit
		plan.layout = table.Layout{}
		for i := range taken {
			if err := plan.layout.Add(taken[i].Fields); err != nil {
				return nil, 0, err
			}
		}
	}
	value, err = arrowipc.Encode(taken, element, plan.layout.Slots(), size)
	return value, len(taken), err
}

// messagePlan is what a message's rows add up to.
type messagePlan struct {
	rows, elements, idBytes int
	misses                  space.LossyKinds
	layout                  table.Layout
}

func (p *messagePlan) add(row *index.Row) error {
	p.rows++
	p.idBytes += len(row.ID)
	p.elements += len(row.Vector)
	p.misses.Add(row.Vector)
	return p.layout.Add(row.Fields)
}

func (p *messagePlan) size() int {
	return arrowipc.EncodedSize(p.rows, p.elements*table.Narrowest(p.misses).Size, p.idBytes, p.layout.Size)
}

func (p *messagePlan) fits(maxBytes int) bool {
	// Half the limit leaves room for what the reader counts beside the buffers.
	return p.size() <= min(maxBytes, maxDecoded/2) && p.layout.Columns <= maxColumns &&
		arrowipc.DecodedSize(p.rows, p.elements, p.idBytes, p.layout.Size) <= maxDecoded
}
