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
	// rowCost and valueCost are what a row and each of its fields count, as in an Arrow message.
	rowCost, valueCost = 128, 64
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

	parser parser
	alone  bool // the message has just one row, so its key can be that row's id
}

// StartsMessage reports whether a message is meant to be JSON.
func StartsMessage(value []byte) bool {
	c := first(bytes.TrimPrefix(value, byteOrderMark))
	return c == '{' || c == '['
}

var byteOrderMark = []byte("\ufeff")

// Each calls do with each row of an object, an array of objects or JSON Lines, or with the reason why that row
// cannot be read and its id, if that much can. An error means that the message as a whole is unreadable.
func (m *Message) Each(value []byte, do func(index.Row, error)) error {
	if len(value) > MaxMessage {
		return fmt.Errorf("message is over the limit of %d MiB of JSON: send smaller batches", MaxMessage>>20)
	}
	rows, err := m.split(trim(bytes.TrimPrefix(value, byteOrderMark)))
	if err != nil {
		return err
	}
	m.alone = len(rows) == 1
	for _, raw := range rows {
		row, err := m.row(raw)
		if m.Room < 0 {
			return errNoRoom
		}
		do(row, err)
	}
	return nil
}

var errNoRoom = errors.New("message is over the limit on its size once decoded: send smaller batches")

// split returns the text of each row.
func (m *Message) split(text []byte) (rows [][]byte, _ error) {
	add := func(_, row []byte) error {
		rows = append(rows, row)
		if m.Room -= rowCost; m.Room < 0 {
			return errNoRoom
		}
		return nil
	}
	if text[0] == '[' {
		err := walk(text, add)
		if err == nil && len(rows) > 0 && !slices.ContainsFunc(rows, func(row []byte) bool { return row[0] == '{' }) {
			err = errors.New("message is a JSON array of something other than objects: a row is an object, with its vector as a member")
		}
		return rows, err
	}
	value, rest := cut(text)
	if value != nil && len(rest) == 0 {
		return [][]byte{value}, nil
	}
	// In JSON Lines a broken line costs only itself. But the lines of a broken, indented object are not rows.
	_, second, isLines := bytes.Cut(bytes.TrimSpace(text), []byte("\n"))
	if !isLines || !bytes.HasPrefix(second, []byte("{")) && (value == nil || bytes.IndexByte(value, '\n') >= 0) {
		return nil, cmp.Or(walk(text, func(_, _ []byte) error { return nil }), syntaxError("one object on each line", text))
	}
	for line := range bytes.Lines(text) {
		if line = bytes.TrimSpace(line); len(line) == 0 {
			continue
		}
		if err := add(nil, line); err != nil {
			return nil, err
		}
	}
	return rows, nil
}

// vectorNames returns the members that may hold the vector, the preferred one first.
func (m *Message) vectorNames() []string {
	if m.VectorName != "" {
		return []string{m.VectorName}
	}
	return []string{table.VectorName, table.OtherVectorName}
}

func (m *Message) row(raw []byte) (row index.Row, err error) {
	c, err := openChange(raw, m.vectorNames())
	if err != nil {
		return row, err
	}
	var members []member
	if c.row != nil {
		if members, err = m.parser.parse(c.row); err != nil {
			return row, err
		}
	}
	id, members, err := take(members, cmp.Or(m.IDName, table.IDName))
	if err == nil {
		row.ID, err = m.id(id, members)
	}
	if err == nil {
		row.Kind, members, err = takeDeleted(members)
	}
	if c.deleted {
		row.Kind = index.Delete
	}
	if err != nil || row.Kind == index.Delete {
		return row, err
	}
	if err := checkAvailable(members); err != nil {
		return row, err
	}
	if row.Vector, members, err = m.vector(members); err != nil {
		return row, err
	}
	for _, f := range members {
		m.Room -= valueCost + len(f.name) + len(f.raw)
		if f.raw[0] == '[' {
			m.Room -= (CostPerByte - 1) * len(f.raw)
		}
	}
	if m.Room < 0 {
		return row, errNoRoom
	}
	return row, readFields(&row, members, func(string, ...any) {})
}

// take removes the member with a name, and returns its value, or nil.
func take(members []member, name string) (raw []byte, rest []member, _ error) {
	named := func(m member) bool { return m.name == name }
	at := slices.IndexFunc(members, named)
	if at < 0 {
		return nil, members, nil
	}
	if slices.ContainsFunc(members[at+1:], named) {
		return nil, nil, fmt.Errorf("%.64q has two values", name)
	}
	raw = members[at].raw
	return raw, slices.Delete(members, at, at+1), nil
}

func takeDeleted(members []member) (kind index.Kind, rest []member, err error) {
	raw, members, err := take(members, table.DeletedName)
	if raw != nil {
		kind, err = readDeleted(raw)
	}
	if isRewrittenDelete(members) {
		kind = index.Delete
	}
	return kind, members, err
}

func (m *Message) id(raw []byte, others []member) (string, error) {
	switch name := cmp.Or(m.IDName, table.IDName); {
	case !isNull(raw):
		id, err := readID(raw)
		if err != nil {
			return "", fmt.Errorf("id %w", err)
		}
		return id, nil
	case m.Key == nil:
		return "", fmt.Errorf("id is missing: the message has no key, and the row no %q%s", name, among(others, "--id-column"))
	case !m.alone:
		return "", fmt.Errorf("id is missing: the row has no %q, and the key cannot stand for it in a message of several rows", name)
	}
	return KeyID(m.Key, m.IDName)
}

func (m *Message) vector(members []member) (v []float32, rest []member, err error) {
	var raw []byte
	for _, name := range m.vectorNames() {
		if isNull(raw) && err == nil {
			raw, members, err = take(members, name)
		}
	}
	switch {
	case err != nil:
		return nil, nil, err
	case isNull(raw):
		return nil, nil, fmt.Errorf("vector is missing: the row has no value for %q%s", m.vectorNames()[0], among(members, "--vector-column"))
	}
	if v, err = appendVector(make([]float32, 0, min(m.Dim, len(raw))), raw); err != nil {
		return nil, nil, fmt.Errorf("vector %w", err)
	}
	m.Room -= 4 * cap(v)
	return v, members, nil
}

// among lists the members that a user may have meant, and the flag that would choose one.
func among(members []member, flag string) string {
	if len(members) == 0 {
		return ""
	}
	cols := make([]table.Column, len(members))
	for i, m := range members {
		cols[i].Name = m.name
	}
	return fmt.Sprintf(" (it has %s; `cairn create %s` names another member)", table.Names(cols), flag)
}
