package arrowio

import (
	"errors"

	"github.com/cairn-search/cairn/index"
)

// Reject is a row of a message that cannot be stored.
type Reject struct {
	Row    int    // counted from 0 across the message's record batches
	ID     string // empty if the row has no usable id
	Reason string
}

// Decode reads a Kafka message. It returns the rows that pass schema.CheckRow, each with its number
// in Version.Row, and a Reject for every other row. An error means that the message as a whole is
// unreadable or too large. The result depends only on the arguments and shares no memory with value.
func Decode(value []byte, schema index.Schema) ([]index.Row, []Reject, error) {
	return nil, nil, errors.ErrUnsupported
}
