package arrowio

import (
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/arrowio/internal/arrowipc"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/space"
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
func Encode(rows []index.Row, maxBytes int) (value []byte, n int, err error) {
	if len(rows) == 0 {
		return nil, 0, errors.New("there are no rows to encode")
	}
	var plan messagePlan
	size, element := 0, table.Float32
	for ; n < len(rows); n++ {
		err := plan.add(&rows[n])
		if err != nil && n == 0 {
			return nil, 0, fmt.Errorf("row %.64q: %w", rows[0].ID, err)
		}
		if n > 0 && (err != nil || !plan.fits(maxBytes)) {
			break
		}
		size, element = plan.size(), table.Narrowest(plan.misses)
	}
	if n < len(rows) && plan.layout.Columns > 0 { // forget the row that did not fit
		plan.layout = table.Layout{}
		for i := range rows[:n] {
			if err := plan.addFields(&rows[i]); err != nil {
				return nil, 0, err
			}
		}
	}
	if value, err = arrowipc.Encode(rows[:n], element, plan.layout.Slots(), size); err != nil {
		return nil, 0, err
	}
	return value, n, nil
}

// messagePlan is what a message's rows add up to.
type messagePlan struct {
	rows, elements, idBytes int
	misses                  space.Misses
	layout                  table.Layout
}

func (p *messagePlan) add(row *index.Row) error {
	p.rows++
	p.idBytes += len(row.ID)
	if !row.Deleted {
		p.elements += len(row.Vector)
		p.misses.Add(row.Vector)
	}
	return p.addFields(row)
}

func (p *messagePlan) addFields(row *index.Row) error {
	if row.Deleted {
		return nil
	}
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
