package arrowio

import (
	"errors"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/message"
)

// Columns names the columns, or the members of a JSON object, that hold the id and the vector. Empty names stand for
// "id", and for "vector" or else "embedding". An ID such as "tenant,sku" is a composite key.
type Columns struct{ ID, Vector string }

// Topic says how a collection's messages are written and read.
type Topic struct {
	Schema  index.Schema
	Columns Columns
	// Keyed means that each message is one row under its own key, so that Kafka may compact the topic.
	Keyed bool
}

// Reject is a row of a message that cannot be stored.
type Reject struct {
	Row    int    // counted from 0 across the message
	ID     string // empty if the row has no usable id
	Reason string
}

// Decode reads a Kafka message, whose key and value are nil if they are null. It returns the writes that pass
// Schema.CheckRow, each with its number in Version.Row, and a Reject for every other row. A message that is unreadable or
// too large as a whole gives an error. The result depends only on the arguments and shares no memory with them.
func (t Topic) Decode(key, value []byte) (rows []index.Row, rejects []Reject, _ error) {
	d := message.NewDecoder(message.Topic{Schema: t.Schema, IDColumn: t.Columns.ID, VectorColumn: t.Columns.Vector, Keyed: t.Keyed})
	rows, refused := d.Decode(message.Message{Key: message.Payload{Bytes: key}, Value: message.Payload{Bytes: value}})
	for _, r := range refused {
		if r.Row == message.Whole {
			return nil, nil, errors.New(r.Reason)
		}
		rejects = append(rejects, Reject{r.Row, r.ID, r.Reason})
	}
	return rows, rejects, nil
}
