// Package message turns a collection's Kafka messages into writes and rejects.
package message

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/arrowipc"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
)

// MaxDecoded is the limit on a message's size once decoded.
const MaxDecoded = 256 << 20

// Topic says how a collection's messages are read.
type Topic struct {
	Schema index.Schema
	// IDColumn and VectorColumn are empty for the usual names.
	IDColumn, VectorColumn string
	// Keyed means that each message is one row under its own key, so that Kafka may compact the topic.
	Keyed      bool
	Exclude    []string
	NullVector string
}

// Payload is a message's key or value.
type Payload = jsonfile.Payload

// Message is what a Decoder needs of a Kafka message.
type Message struct {
	Key, Value Payload
	// Header returns a header's value, or nil. It may itself be nil.
	Header func(name string) []byte
}

// Whole is the Row of a Reject for a message that could not be read at all.
const Whole = -1

// Reject is input that cannot be stored.
type Reject struct {
	Row    int    // counted from 0 across the message
	ID     string // empty if the row has no usable id
	Reason string
	Cause  Cause
}

// Cause sorts rejects by what they cost.
type Cause string

// The causes.
const (
	Unreadable Cause = "unreadable" // a whole message
	BadRow     Cause = "bad_row"    // a row is not written, and any earlier one stays
	BadDelete  Cause = "bad_delete" // a row that was to go stays
	Withheld   Cause = "withheld"   // a row that its source has replaced is taken out
	NoChange   Cause = "no_change"  // an event that is about no row, which costs nothing
)

// Causes lists them all.
var Causes = []Cause{Unreadable, BadRow, BadDelete, Withheld, NoChange}

// Decoder reads the messages of one partition, in order.
type Decoder struct {
	topic Topic
	json  jsonfile.Topic
	// A tombstone has only its key, and some keys can be read in two ways. The last row shows which is meant.
	connector string
	longKeys  bool
}

// NewDecoder returns a decoder for any place in a partition.
func NewDecoder(t Topic) *Decoder {
	return &Decoder{topic: t, json: jsonfile.Topic{
		IDName: t.IDColumn, VectorName: t.VectorColumn, Dim: t.Schema.Dim, Exclude: t.Exclude, NullVector: t.NullVector, Room: MaxDecoded,
	}}
}

// Decode returns the writes that pass Schema.CheckRow, each with its number in Version.Row, and a Reject for all else.
// Where the source has replaced a row by one that is rejected, there is a delete in its place. The result shares no memory
// with the message.
func (d *Decoder) Decode(in Message) ([]index.Row, []Reject) {
	m := &jsonfile.Message{Topic: &d.json, Key: in.Key, Value: in.Value}
	if in.Header != nil {
		m.Connector, m.Moved = string(in.Header("__debezium.context.connectorName")), in.Header("__debezium.oldkey") != nil
	}
	if isTombstone(in.Value.Bytes) {
		m.Connector = cmp.Or(m.Connector, d.connector)
	}
	long := asLong(in.Key)
	if long != nil && d.longKeys {
		m.Key.Bytes = long
	}
	out := decoded{topic: &d.topic, message: m}
	err := out.decode()
	if len(out.rows) == 1 {
		if d.connector, d.longKeys = m.Connector, long != nil && out.rows[0].ID == string(long); d.longKeys {
			m.Key.Bytes = long
		}
	}
	if err != nil {
		out = decoded{topic: &d.topic, message: m}
		out.refuse(Reject{Row: Whole, Reason: err.Error(), Cause: Unreadable}, d.topic.Keyed && len(in.Value.Bytes) > 0)
	} else if d.topic.Keyed {
		if err := out.checkKey(); err != nil {
			return nil, []Reject{{Row: Whole, Reason: err.Error(), Cause: Unreadable}}
		}
	}
	return out.rows, out.rejects
}

// isTombstone takes in what a JSON serializer makes of a null value.
func isTombstone(value []byte) bool { return value == nil || string(value) == "null" }

// asLong returns the digits of a key that may be a Java Long, although it starts as a schema registry's frame does.
// The Long 20001331 has the same bytes as the JSON 123 under schema 1.
func asLong(key Payload) []byte {
	if len(key.Bytes) != 8 || key.Bytes[0] != 0 || key.Schema != nil {
		return nil
	}
	return strconv.AppendUint(nil, binary.BigEndian.Uint64(key.Bytes), 10)
}

// decoded sorts a message's rows into good and bad.
type decoded struct {
	topic   *Topic
	message *jsonfile.Message
	count   int
	rows    []index.Row
	rejects []Reject
}

func (d *decoded) add(r jsonfile.Result) {
	number, row, err := d.count, &r.Row, r.Err
	d.count++
	if err == nil && row.Kind == index.Patch && d.topic.Keyed {
		err = ErrKeyedPatch
	} else if err == nil {
		err = d.topic.Schema.CheckRow(*row)
	}
	if err == nil {
		row.Version.Row = int32(number)
		d.rows = append(d.rows, *row)
		return
	}
	reject := Reject{Row: number, ID: row.ID, Reason: err.Error(), Cause: BadRow}
	if errors.Is(err, jsonfile.ErrNoChange) {
		reject.Cause = NoChange
	} else if !row.Kind.HasValues() {
		reject.Cause = BadDelete
	}
	d.refuse(reject, reject.Cause == BadRow && row.Kind != index.Patch && (r.Replaces || d.topic.Keyed))
}

// ErrKeyedPatch refuses a patch, which would outlast the row that it changes.
var ErrKeyedPatch = errors.New("a keyed collection takes no patches, since compaction would keep the patch and drop its row: write the whole row")

// refuse notes a reject. If it replaces a row at the source, that row must no longer be served.
func (d *decoded) refuse(r Reject, replaces bool) {
	if replaces && r.ID == "" && d.topic.Keyed && d.message.Key.Bytes != nil {
		r.ID, _ = d.message.KeyID() // without an id, there is only the reject
	}
	withheld := index.Row{Kind: index.Delete, ID: r.ID, Doubts: index.Withheld, Version: index.Version{Row: int32(max(r.Row, 0))}}
	if d.topic.Schema.CheckRow(withheld) != nil {
		r.ID = ""
	} else if replaces {
		r.Cause, d.rows = Withheld, append(d.rows, withheld)
	}
	d.rejects = append(d.rejects, r)
}

func (d *decoded) decode() error {
	m := d.message
	schema, payload := jsonfile.Frame(m.Value.Bytes)
	if jsonfile.SpansMessage(payload) && m.Value.Err == nil {
		m.Value.Bytes = payload
	}
	switch value := m.Value.Bytes; {
	case m.Value.Err != nil:
		return m.Value.Err
	case isTombstone(value) && m.Key.Bytes != nil:
		id, err := m.KeyID()
		d.add(jsonfile.Result{Row: index.Row{ID: id, Kind: index.Delete}, Err: err})
		return nil
	case len(value) == 0:
		return errors.New("message is empty: to delete a row, send a null value with its id as the key, or its id with _deleted set")
	case bytes.HasPrefix(value, []byte(arrowipc.StreamMagic)):
		return d.decodeArrow(value)
	case jsonfile.StartsMessage(value):
		results, err := m.Read()
		for i := 0; err == nil && i < len(results); i++ {
			d.add(results[i])
		}
		return err
	case payload != nil:
		return fmt.Errorf("message %w", jsonfile.NoRegistry(schema))
	case bytes.HasPrefix(value, []byte("Obj\x01")), bytes.HasPrefix(value, []byte("\xc3\x01")):
		return errors.New("message is Avro without a schema registry's prefix: write it with a registry's serializer")
	case bytes.HasPrefix(value, []byte(arrowipc.FileMagic)):
		return errors.New("message is in Arrow's file format: write an IPC stream instead")
	default:
		return fmt.Errorf("message is not an Arrow IPC stream or a JSON object: it starts with %q", value[:min(len(value), 16)])
	}
}

// checkKey refuses a message that compaction would treat wrongly. Kafka keeps the last message with each key, which
// must therefore be the last write to one id, and to no other. A truncation and a conditional delete replace no message.
func (d *decoded) checkKey() error {
	if d.count != 1 {
		return fmt.Errorf("message has %d rows, and in a keyed collection each is one row under its id", d.count)
	}
	if len(d.rows) == 0 || d.rows[0].Kind == index.Truncate || d.rows[0].Kind == index.ConditionalDelete {
		return nil
	}
	if d.message.Key.Bytes == nil {
		return errors.New("message has no key, and in a keyed collection each is one row under its id")
	}
	id, err := d.message.KeyID()
	if err == nil && id != d.rows[0].ID {
		err = fmt.Errorf("the key is %.64q but the id is %.64q, and in a keyed collection they must agree", id, d.rows[0].ID)
	}
	return err
}
