package jsonfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
)

// assemble makes a write of one object of a message. If that is alone in its message, the key can be its id.
func (m *Message) assemble(t tree, alone bool) (result Result) {
	vectorNames := []string{table.VectorName, table.OtherVectorName}
	if m.VectorName != "" {
		vectorNames = []string{m.VectorName}
	} else if slices.Contains(m.Exclude, table.OtherVectorName) {
		vectorNames = vectorNames[:1]
	}
	if first(t.raw()) != '{' {
		return Result{Err: fmt.Errorf("%.40q is not a JSON object", t.raw())}
	}
	c, err := m.parser.openChange(t, m.Value.Schema, cmp.Or(m.IDName, table.IDName), vectorNames)
	m.Connector = cmp.Or(c.connector, m.Connector)
	if c.op == opTruncate {
		return Result{Row: index.Row{Kind: index.Truncate}}
	}
	var keyID string
	if c.op != "" && alone && m.Key.Bytes != nil {
		var keyErr error
		if keyID, keyErr = m.KeyID(); errors.Is(keyErr, errWiderKey) {
			err = keyErr
		}
	}
	if result.Err = err; err == nil {
		result.Row, result.Err = m.row(&c, vectorNames, alone)
	}
	if c.op == opDelete {
		result.Row.Kind = index.Delete
	}
	result.Row.ID, result.Replaces = cmp.Or(result.Row.ID, keyID), c.op != ""
	return result
}

func (m *Message) row(c *change, vectorNames []string, alone bool) (index.Row, error) {
	r := &m.parser.row
	if err := r.read(*c); err != nil {
		return index.Row{}, err
	}
	found := slices.IndexFunc(vectorNames, func(name string) bool { return !isNull(r.find(name)) })
	if found < 0 || c.op != "" || m.Connector != "" { // a table's vector is always in the same column
		found = slices.IndexFunc(vectorNames, func(name string) bool { return r.find(name) != nil })
	}
	idName, vectorName := cmp.Or(m.idName(), table.IDName), vectorNames[max(found, 0)]
	if err := r.Bind(idName, vectorName); err != nil {
		return index.Row{}, err
	}
	if r.ID < 0 || isNull(r.raws[r.ID]) {
		id, err := m.idFromKey(idName, alone)
		if err != nil {
			return index.Row{Kind: r.Kind(r)}, err
		}
		r.ID, r.IDParts = len(r.Columns), nil
		r.add(idName, table.AppendJSON(nil, id))
	}
	for _, f := range r.Fields {
		raw := r.raws[f.Col]
		m.used += valueCost + len(f.Name) + len(raw)
		if (raw[0] == '[' || r.types[f.Col] != nil && r.types[f.Col].Name != "") && len(raw) <= MaxValueText {
			m.used += (CostPerByte - 1) * len(raw)
		}
	}
	if m.used > m.Room {
		return index.Row{}, errNoRoom
	}
	row, err := r.Row(r)
	if found < 0 && errors.Is(err, table.ErrNull) {
		err = fmt.Errorf("%w: the row has no value for %q%s", err, vectorName, m.among("--vector-column"))
	}
	switch c.op {
	case opUpdate:
		m.wholeRows = c.showsOldRow(idName)
	case opDelete: // one that shows no old row proves nothing
		m.wholeRows = m.wholeRows || c.showsOldRow(idName)
	}
	if err == nil && row.Kind == index.Put {
		m.keepUnchanged(c, &row)
	} else if row.Kind == index.Patch {
		maps.DeleteFunc(row.Fields, func(_ string, v any) bool { return v == index.Unchanged })
	}
	return row, err
}

// keepUnchanged turns a put into an update if its source may have left out values that did not change.
//
// Unless a table has REPLICA IDENTITY FULL, PostgreSQL does not log a large value that an update leaves alone. Debezium
// sends a placeholder for most types, but null for vectors and some arrays, just as it does for one that was removed.
// A flattened event shows neither its op nor the table's identity, so any of them may be such an update.
func (m *Message) keepUnchanged(c *change, row *index.Row) {
	r := &m.parser.row
	leftOut := r.leftOut()
	changed := (c.op == opUpdate || m.Moved) && !m.wholeRows && (m.Connector == "" || m.Connector == postgres)
	partial := leftOut >= 0 || changed || c.op == "" && m.Connector == postgres
	unsure := partial && m.NullVector != ClearVector
	keeps := leftOut >= 0
	for _, f := range r.Fields {
		if unsure && isNull(r.raws[f.Col]) && r.types[f.Col].LacksPlaceholder() {
			keeps = table.SetMember(&row.Fields, f.Name, index.UnchangedOrNull) == nil || keeps
		}
	}
	switch {
	case !row.NoVector:
	case leftOut == r.Vector[0] || m.NullVector == KeepVector && (partial || c.op == ""):
		row.NoVector, keeps = false, true
	case unsure:
		row.NoVector, row.Doubts, keeps = false, index.UnsureNull, true
	}
	if keeps {
		row.Kind = index.Update
		if leftOut >= 0 || changed {
			row.Doubts |= index.Incomplete
		}
	}
}

func (m *Message) idFromKey(name string, alone bool) (string, error) {
	switch {
	case m.Key.Bytes == nil:
		return "", fmt.Errorf("id is missing: the message has no key, and the row no %q%s", name, m.among("--id-column"))
	case !alone:
		return "", fmt.Errorf("id is missing: the row has no %q, and the key cannot stand for it in a message of several rows", name)
	}
	return m.KeyID()
}

// among lists the members that a user may have meant, and the flag that would choose one.
func (m *Message) among(flag string) string {
	var cols []table.Column
	for _, f := range m.parser.row.Fields {
		cols = append(cols, m.parser.row.Columns[f.Col])
	}
	if cols == nil {
		return ""
	}
	return fmt.Sprintf(" (it has %s; `cairn create %s` names another member)", table.Names(cols), flag)
}
