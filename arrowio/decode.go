package arrowio

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/arrowio/internal/arrowipc"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// maxDecoded is the limit on a message's size once decoded.
const maxDecoded = 256 << 20

// Columns names the columns, or the members of a JSON object, that hold the id and the vector. Empty names stand for
// "id", and for "vector" or else "embedding".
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

// Unreadable is the error for a message that no later try can decode. Only such a message may be rejected.
type Unreadable struct{ error }

// Unwrap returns the cause.
func (e Unreadable) Unwrap() error { return e.error }

// Decode reads a Kafka message, whose key and value are nil if they are null. It returns the rows that pass
// Schema.CheckRow, each with its number in Version.Row, and a Reject for every other row. A message that is unreadable or
// too large as a whole gives an [Unreadable]. Any other error says nothing about the message, and the call is worth repeating.
// The result depends only on the arguments and shares no memory with them.
func (t Topic) Decode(key, value []byte) ([]index.Row, []Reject, error) {
	d := decoded{schema: t.Schema}
	err := t.decode(key, value, &d)
	if err == nil && t.Keyed {
		err = t.checkKey(key, &d)
	}
	if err != nil {
		return nil, nil, Unreadable{err}
	}
	return d.rows, d.rejects, nil
}

// decoded sorts a message's rows into good and bad.
type decoded struct {
	schema  index.Schema
	rows    []index.Row
	rejects []Reject
}

func (d *decoded) add(row index.Row, err error) {
	number := len(d.rows) + len(d.rejects)
	if err == nil {
		err = d.schema.CheckRow(row)
	}
	if err == nil {
		row.Version.Row = int32(number)
		d.rows = append(d.rows, row)
		return
	}
	if d.schema.CheckRow(index.Row{ID: row.ID, Kind: index.Delete}) != nil {
		row.ID = ""
	}
	d.rejects = append(d.rejects, Reject{Row: number, ID: row.ID, Reason: err.Error()})
}

// registryPrefix is the length of what a schema registry's serializers put first: a zero, and the schema's number.
const registryPrefix = 5

func (t Topic) decode(key, value []byte, d *decoded) error {
	registered := len(value) >= registryPrefix && value[0] == 0
	if rest := value[min(registryPrefix, len(value)):]; registered && jsonfile.StartsMessage(rest) && bytes.ContainsAny(rest[len(rest)-1:], "}] \r\n") {
		value = rest
	}
	switch {
	case value == nil && key != nil:
		id, err := jsonfile.KeyID(key, t.Columns.ID)
		d.add(index.Row{ID: id, Kind: index.Delete}, err)
		return nil
	case len(value) == 0:
		return errors.New("message is empty: to delete a row, send a null value with its id as the key, or its id with _deleted set")
	case bytes.HasPrefix(value, []byte(arrowipc.StreamMagic)):
		return t.decodeArrow(value, d)
	case jsonfile.StartsMessage(value):
		m := jsonfile.Message{IDName: t.Columns.ID, VectorName: t.Columns.Vector, Dim: t.Schema.Dim, Key: key, Room: maxDecoded}
		results, err := m.Read(value)
		if err != nil {
			return err
		}
		for _, result := range results {
			d.add(result.Row, result.Err)
		}
		return nil
	case registered:
		return fmt.Errorf("message is Avro or Protobuf, under a schema registry's prefix (schema %d): write JSON or Arrow instead",
			binary.BigEndian.Uint32(value[1:]))
	case bytes.HasPrefix(value, []byte("Obj\x01")), bytes.HasPrefix(value, []byte("\xc3\x01")):
		return errors.New("message is Avro: write JSON or Arrow instead")
	case bytes.HasPrefix(value, []byte(arrowipc.FileMagic)):
		return errors.New("message is in Arrow's file format: write an IPC stream instead")
	}
	return fmt.Errorf("message is not an Arrow IPC stream or a JSON object: it starts with %q", value[:min(len(value), 16)])
}

// checkKey refuses a message that compaction would treat wrongly. Kafka keeps the last message with each key, which
// must therefore be the last write to one id, and to no other.
func (t Topic) checkKey(key []byte, d *decoded) error {
	if key == nil {
		return errors.New("message has no key, and in a keyed collection each is one row under its id")
	}
	if n := len(d.rows) + len(d.rejects); n != 1 {
		return fmt.Errorf("message has %d rows, and in a keyed collection each is one row under its id", n)
	}
	if len(d.rows) == 0 {
		return nil
	}
	id, err := jsonfile.KeyID(key, t.Columns.ID)
	if err == nil && id != d.rows[0].ID {
		err = fmt.Errorf("the key is %.64q but the id is %.64q, and in a keyed collection they must agree", id, d.rows[0].ID)
	}
	return err
}

func (t Topic) decodeArrow(value []byte, d *decoded) error {
	message, err := arrowipc.ParseMessage(value, maxDecoded)
	if err != nil {
		return err
	}
	assembler := table.Assembler{Columns: message.Columns}
	if err := t.Columns.bind(&assembler); err != nil {
		return err
	}
	assembler.Arena.Expect(message.Rows, t.Schema.Dim)
	d.rows = make([]index.Row, 0, min(message.Rows, len(value))) // a compressed message can claim rows that it does not have
	return message.Each(func(record table.Record) { d.add(assembler.Row(record)) })
}

// bind goes by exact names. The usual ones stand in for those that a message lacks, since Cairn's clients write them.
func (names Columns) bind(a *table.Assembler) error {
	ifPresent := func(name string) string {
		if slices.ContainsFunc(a.Columns, func(c table.Column) bool { return c.Name == name }) {
			return name
		}
		return ""
	}
	id, vector := cmp.Or(ifPresent(names.ID), ifPresent(table.IDName)), cmp.Or(ifPresent(names.Vector), ifPresent(table.VectorName))
	isOther := func(c table.Column) bool { return c.Name == table.OtherVectorName && c.Kind == table.Numbers }
	if vector == "" && names.Vector == "" && slices.ContainsFunc(a.Columns, isOther) {
		vector = table.OtherVectorName
	}
	if id == "" || vector == "" && ifPresent(table.DeletedName) == "" {
		return fmt.Errorf("message needs the columns %q and %q, or %[1]q and %[3]q to delete; it has %s",
			cmp.Or(names.ID, table.IDName), cmp.Or(names.Vector, table.VectorName), table.DeletedName, table.Names(a.Columns))
	}
	for _, c := range a.Columns {
		ok, want := c.Kind != table.Other, "bool, a number, a string, a timestamp, or a list, struct or map of those"
		switch {
		case c.Name == id:
			ok, want = c.Kind == table.Int || c.Kind == table.Text, "an integer or a string"
		case c.Name == vector && vector != "":
			ok, want = c.Kind == table.Numbers || c.Kind == table.Null, "a list of numbers"
		case c.Name == table.DeletedName:
			ok, want = c.Kind == table.Bool || c.Kind == table.Null, "bool"
		}
		if !ok {
			return fmt.Errorf("column %.64q has type %s, want %s", c.Name, c.Type, want)
		}
	}
	err := a.Bind(id, vector)
	// A client's put stays a put, whatever its fields are called.
	a.Deleted = slices.DeleteFunc(a.Deleted, func(col int) bool { return a.Columns[col].Name != table.DeletedName })
	return err
}
