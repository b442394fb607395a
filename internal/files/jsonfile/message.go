package jsonfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
)

const (
	// MaxMessage bounds the text of a message.
	MaxMessage = 64 << 20
	// CostPerByte is about the most memory that a byte of a list or an object takes once it is read.
	CostPerByte = 16
	// A row and each of its fields count what they do in an Arrow message. A refusal has its reason to hold.
	rowCost, valueCost, refusalCost = 128, 64, 1024
)

var (
	byteOrderMark = []byte("\ufeff")
	errNoRoom     = errors.New("message is over the limit on its size once decoded: send smaller batches")
)

// The ways to take a null vector from a source that may write it for one that has not changed. By default it is kept, and the row is in doubt.
const KeepVector, ClearVector = "keep", "clear"

// Topic says how all the messages of a partition are read, and is what they teach about their source.
type Topic struct {
	// IDName and VectorName name the members with those roles. They are empty for the usual names.
	IDName, VectorName string
	Dim                int
	Exclude            []string
	NullVector         string
	// Room bounds the memory that a message's rows take.
	Room int

	// wholeRows means that the last events had the old row, as with PostgreSQL's REPLICA IDENTITY FULL. The create that
	// ends a change of key does not show that itself.
	wholeRows bool
}

// Message reads the rows of a Kafka message. It goes by exact names: unlike a file, a message has nobody to ask.
type Message struct {
	*Topic
	Key, Value Payload
	// Connector is the kind of database that Debezium has read the message from, if that is known.
	Connector string
	// Moved means that the message has the new row of a change of key.
	Moved bool

	parser  *parser
	used    int
	results []Result
}

// Result is a row of a message, or why it cannot be read and its id, if that much can.
type Result struct {
	Row index.Row
	Err error
	// Replaces means that the row is from a change event, so that its source no longer has what came before.
	Replaces bool
}

func (m *Message) idName() string {
	if m.IDName == "" && m.Connector == mongoDB {
		return mongoID
	}
	return m.IDName
}

// KeyID returns the id that the message's key stands for.
func (m *Message) KeyID() (string, error) { return KeyID(m.Key, m.idName()) }

// StartsMessage reports whether a message is meant to be JSON.
func StartsMessage(value []byte) bool {
	c := first(bytes.TrimPrefix(value, byteOrderMark))
	return c == '{' || c == '['
}

// SpansMessage reports whether a frame's payload both starts and ends as a message of JSON does. Avro may start so by chance.
func SpansMessage(payload []byte) bool {
	return StartsMessage(payload) && bytes.ContainsAny(payload[len(payload)-1:], "}] \r\n")
}

// Read returns the rows of an object, an array of objects or JSON Lines. An error means that the message as a whole is unreadable.
func (m *Message) Read() ([]Result, error) {
	value := m.Value.Bytes
	if len(value) > MaxMessage {
		return nil, fmt.Errorf("message is over the limit of %d MiB of JSON: send smaller batches", MaxMessage>>20)
	}
	p := parsers.Get().(*parser)
	defer p.release()
	m.parser, p.row.Exclude, p.row.NullVectors = p, m.Exclude, true
	p.row.lists = m.Value.Lists
	p.row.Arena = table.Arena{} // no two messages' rows share a block
	p.row.Arena.Expect(1, min(m.Dim, len(value)))
	var err error
	if value = bytes.TrimSpace(bytes.TrimPrefix(value, byteOrderMark)); value[0] == '[' {
		err = leniently(value, func(text []byte) error { return m.readArray(p, text) })
	} else {
		err = m.readObjects(p, value)
	}
	return m.results, err
}

func (m *Message) readArray(p *parser, text []byte) error {
	m.results, m.used = nil, 0
	p.reset(text)
	objects := false
	_, err := p.dec.ReadToken()
	for err == nil && p.dec.PeekKind() != ']' {
		var item tree
		if item, err = p.next(); err == nil {
			objects = objects || item.raw()[0] == '{'
			err = m.add(m.assemble(item, m.results == nil && p.dec.PeekKind() == ']'))
		}
	}
	if err == nil {
		_, err = p.dec.ReadToken()
	}
	if err == nil && m.results != nil && !objects {
		return errors.New("message is a JSON array of something other than objects: a row is an object, with its vector as a member")
	}
	return cmp.Or(explain(err), nothingAfter(text[p.offset():]))
}

func (m *Message) readObjects(p *parser, text []byte) error {
	t, rest, err := p.parse(text)
	if err = cmp.Or(err, nothingAfter(rest)); err == nil {
		return m.add(m.assemble(t, true))
	}
	// In JSON Lines a broken line costs only itself. But the lines of a broken, indented object are not rows.
	top, below, isLines := bytes.Cut(text, []byte("\n"))
	if !isLines || below[0] != '{' && !bytes.HasSuffix(bytes.TrimSpace(top), []byte("}")) {
		return err
	}
	for line := range bytes.Lines(text) {
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		}
		t, rest, err := p.parse(line)
		result := Result{Err: cmp.Or(err, nothingAfter(bytes.TrimPrefix(rest, []byte(","))))}
		if result.Err == nil {
			result = m.assemble(t, false)
		}
		if err := m.add(result); err != nil {
			return err
		}
	}
	return nil
}

func (m *Message) add(r Result) error {
	m.results = append(m.results, r)
	m.used += rowCost + 4*len(r.Row.Vector)
	if r.Err != nil {
		m.used += refusalCost
	}
	if m.used > m.Room {
		return errNoRoom
	}
	return nil
}
