package jsonfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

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

// Message reads the rows of a Kafka message. It goes by exact names: unlike a file, a message has nobody to ask.
type Message struct {
	// IDName and VectorName name the members with those roles. They are empty for the usual names.
	IDName, VectorName string
	Dim                int
	// Key is the message's key, or nil.
	Key []byte
	// Room bounds the memory that the rows take.
	Room int

	row     *row
	used    int
	results []Result
}

// Result is a row of a message, or why it cannot be read and its id, if that much can.
type Result struct {
	Row index.Row
	Err error
}

// StartsMessage reports whether a message is meant to be JSON.
func StartsMessage(value []byte) bool {
	c := first(bytes.TrimPrefix(value, byteOrderMark))
	return c == '{' || c == '['
}

// Read returns the rows of an object, an array of objects or JSON Lines. An error means that the message as a whole is unreadable.
func (m *Message) Read(value []byte) ([]Result, error) {
	if len(value) > MaxMessage {
		return nil, fmt.Errorf("message is over the limit of %d MiB of JSON: send smaller batches", MaxMessage>>20)
	}
	p := parsers.Get().(*parser)
	defer p.release()
	m.row = &p.row
	m.row.Arena = table.Arena{} // no two messages' rows share a block
	m.row.Arena.Expect(1, min(m.Dim, len(value)))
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
		var row index.Row
		t, rest, err := p.parse(line)
		if err = cmp.Or(err, nothingAfter(bytes.TrimPrefix(rest, []byte(",")))); err == nil {
			row, err = m.assemble(t, false)
		}
		if err := m.add(row, err); err != nil {
			return err
		}
	}
	return nil
}

func (m *Message) add(row index.Row, err error) error {
	m.results = append(m.results, Result{row, err})
	m.used += rowCost + 4*len(row.Vector)
	if err != nil {
		m.used += refusalCost
	}
	if m.used > m.Room {
		return errNoRoom
	}
	return nil
}

// assemble makes a row. If it is alone in its message, the key can be its id.
func (m *Message) assemble(t tree, alone bool) (index.Row, error) {
	vectorNames := []string{table.VectorName, table.OtherVectorName}
	if m.VectorName != "" {
		vectorNames = []string{m.VectorName}
	}
	r := m.row
	if err := r.read(t, vectorNames); err != nil {
		return index.Row{}, err
	}
	found := slices.IndexFunc(vectorNames, func(name string) bool { return !isNull(r.find(name)) })
	idName, vectorName := cmp.Or(m.IDName, table.IDName), vectorNames[max(found, 0)]
	if err := r.Bind(idName, vectorName); err != nil {
		return index.Row{}, err
	}
	if r.ID < 0 || isNull(r.raws[r.ID]) {
		id, err := m.keyID(idName, alone)
		if err != nil {
			return index.Row{}, err
		}
		r.ID = len(r.Columns)
		r.add(idName, table.AppendJSON(nil, id))
	}
	for _, f := range r.Fields {
		m.used += valueCost + len(f.Name) + len(r.raws[f.Col])
		if r.raws[f.Col][0] == '[' && len(r.raws[f.Col]) <= MaxValueText {
			m.used += (CostPerByte - 1) * len(r.raws[f.Col])
		}
	}
	if m.used > m.Room {
		return index.Row{}, errNoRoom
	}
	row, err := r.assemble()
	if found < 0 && errors.Is(err, table.ErrNull) {
		err = fmt.Errorf("%w: the row has no value for %q%s", err, vectorName, m.among("--vector-column"))
	}
	return row, err
}

func (m *Message) keyID(name string, alone bool) (string, error) {
	switch {
	case m.Key == nil:
		return "", fmt.Errorf("id is missing: the message has no key, and the row no %q%s", name, m.among("--id-column"))
	case !alone:
		return "", fmt.Errorf("id is missing: the row has no %q, and the key cannot stand for it in a message of several rows", name)
	}
	return KeyID(m.Key, m.IDName)
}

// among lists the members that a user may have meant, and the flag that would choose one.
func (m *Message) among(flag string) string {
	var cols []table.Column
	for _, f := range m.row.Fields {
		cols = append(cols, m.row.Columns[f.Col])
	}
	if cols == nil {
		return ""
	}
	return fmt.Sprintf(" (it has %s; `cairn create %s` names another member)", table.Names(cols), flag)
}
