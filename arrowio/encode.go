package arrowio

import (
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/files/arrowipc"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/message"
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
		} else if rows[0].Kind == index.ConditionalDelete { // under the row's key, compaction would drop a row that stays
			key = fmt.Appendf(key, "\n%s=%d", table.BeforeName, rows[0].Before)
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

// plain returns a row with the columns that a message would give it as fields. Those of a patch or a conditional delete
// include the one that marks it.
func (t Topic) plain(row index.Row) (_ index.Row, err error) {
	switch {
	case row.Kind == index.Delete:
		return index.Row{ID: row.ID, Kind: row.Kind}, nil
	case row.Kind == index.ConditionalDelete:
		return index.Row{ID: row.ID, Kind: row.Kind, Fields: map[string]any{table.BeforeName: max(row.Before, 0)}}, nil
	case row.Kind == index.Patch && t.Keyed:
		return row, message.ErrKeyedPatch
	case row.Kind != index.Put && row.Kind != index.Patch:
		return row, errors.New("only change events can update or truncate")
	}
	given := row.Fields
	if row.Fields, err = table.Plain(given); err != nil {
		return row, err
	}
	for _, name := range []string{table.IDName, table.VectorName, table.DeletedName, table.BeforeName, table.PatchName, t.Columns.ID, t.Columns.Vector} {
		if name != "" && row.Fields[name] != nil {
			return row, fmt.Errorf("a field cannot be called %.64q: a message has another use for that name", name)
		}
	}
	if row.Kind == index.Patch {
		flat, _ := fields.Flatten(given) // Plain has done that
		marked := map[string]any{table.PatchName: append([]string{}, fields.Removed(flat)...)}
		for name, v := range row.Fields {
			if v != nil {
				marked[name] = v
			}
		}
		row.Fields = marked
	}
	return row, nil
}

func (t Topic) encodeArrow(rows []index.Row, maxBytes int) (value []byte, n int, err error) {
	plan := messagePlan{idBytes: len(t.idName()) - len(table.IDName)}
	var taken []index.Row
	size, element := 0, table.Float32
	for _, row := range rows {
		row, err := t.plain(row)
		if err == nil && row.Kind == index.Put && row.Vector == nil && !row.NoVector { // a null would say that it has none
			err = errors.New("vector is missing")
		} else if err == nil {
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
	value, err = arrowipc.Encode(taken, t.idName(), element, plan.layout.Slots(), size)
	return value, len(taken), err
}

// idName returns the name of a message's id column. Under "id", a composite key would be made again from fields that are its parts.
func (t Topic) idName() string {
	if len(table.IDParts(t.Columns.ID)) > 1 {
		return t.Columns.ID
	}
	return table.IDName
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
	return p.size() <= min(maxBytes, message.MaxDecoded/2) && p.layout.Columns <= maxColumns &&
		arrowipc.DecodedSize(p.rows, p.elements, p.idBytes, p.layout.Size) <= message.MaxDecoded
}
