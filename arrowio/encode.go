package arrowio

import (
	"errors"

	"github.com/cairn-search/cairn/index"
)

// Encode writes the first n rows, in order, as one Kafka message of at most maxBytes. It takes as
// many as fit, and always one: a single row may exceed maxBytes.
func Encode(rows []index.Row, maxBytes int) (value []byte, n int, err error) {
	return nil, 0, errors.ErrUnsupported
}
