package jsonfile

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// sampleRows is how many rows are looked at to find the id and the vector.
const sampleRows = 1000

// keyName is the member that holds a row's key, if the rows are an object's members.
const keyName = "(key)"

// File is a JSON or JSON Lines file being read.
type File struct {
	opts    table.Options
	spool   input.Spool
	next    records
	sampled []sampled
	parser  parser
	at      record

	// The members with a role, by name. All others are fields.
	id     *string
	vector map[string]int // to the member's place in a run
	parts  [][]byte
	arena  table.Arena
}

type sampled struct {
	record
	err error
}

// Open starts to read decoded text. The caller closes the File, even after an error.
func (f *File) Open(r io.Reader, opts table.Options) (_ table.Source, err error) {
	f.opts = opts
	if f.next, err = split(newScanner(r), &f.spool, opts); err != nil {
		return nil, err
	}
	return f, f.giveRoles()
}

func (f *File) giveRoles() error {
	cols := f.sample()
	if len(cols) == 0 { // no row is readable, and Next will say why
		return nil
	}
	roles, err := table.Pick(cols, f.opts)
	if err != nil {
		return err
	}
	if roles.ID >= 0 {
		f.id = &cols[roles.ID].Name
	}
	f.vector, f.parts = map[string]int{}, make([][]byte, max(1, len(roles.Vector)))
	for i, col := range roles.Vector {
		f.vector[cols[col].Name] = i
	}
	return nil
}

// sample reads ahead, and returns the members that it saw as columns.
func (f *File) sample() (cols []table.Column) {
	position := map[string]int{}
	for size := 0; len(f.sampled) < sampleRows && size < text.SampleBytes; {
		r, err := f.next()
		r.raw, r.key = slices.Clone(r.raw), slices.Clone(r.key)
		f.sampled, size = append(f.sampled, sampled{r, err}), size+len(r.raw)
		if errors.As(err, &table.BadRow{}) {
			continue
		}
		if err != nil {
			break
		}
		members, err := f.members(r)
		if err != nil {
			continue
		}
		for _, m := range members {
			c := columnOf(m, r.key != nil)
			if i, seen := position[m.name]; !seen {
				position[m.name], cols = len(cols), append(cols, c)
			} else if rank(c.Kind) > rank(cols[i].Kind) {
				cols[i] = c
			}
		}
	}
	return cols
}

func columnOf(m member, keyed bool) table.Column {
	c := table.Column{Name: m.name, Index: keyed && m.name == keyName}
	c.Kind, c.Type = kindOf(m.raw)
	switch {
	case c.Index && isInteger(bytes.Trim(m.raw, `"`)):
		c.Kind = table.Int
	case c.Kind == table.Texts && table.IsVectorName(m.name):
		if _, err := table.AppendVector(nil, m.raw, '.'); err == nil { // numbers in quotes
			c.Kind = table.Numbers
		}
	}
	return c
}

// rank lets a member's most useful value stand for it, so that one bad row hides no role.
func rank(k table.Kind) int {
	return slices.Index([]table.Kind{table.Nested, table.Texts, table.Time, table.Bool, table.Text, table.Int, table.Float, table.Numbers}, k)
}

func (f *File) members(r record) ([]member, error) {
	members, err := f.parser.parse(r.raw)
	if err == nil {
		members, err = batchResult(members, f.opts.IDColumn == batchID)
	}
	if r.key != nil {
		members = append(members, member{keyName, r.key})
	}
	return members, err
}

// Next returns the next row.
func (f *File) Next() (row index.Row, err error) {
	if len(f.sampled) > 0 {
		f.at, err, f.sampled = f.sampled[0].record, f.sampled[0].err, f.sampled[1:]
	} else {
		f.at, err = f.next()
	}
	if err != nil {
		return row, err
	}
	members, err := f.members(f.at)
	if err == nil {
		row, err = f.assemble(members)
	}
	if err != nil {
		return row, table.BadRow{Err: err}
	}
	return row, nil
}

func (f *File) assemble(members []member) (row index.Row, err error) {
	if f.parts == nil {
		return row, fmt.Errorf("%w in the rows before this one", table.ErrNoVector)
	}
	clear(f.parts)
	var id []byte
	fields := members[:0]
	for _, m := range members {
		place, inVector := f.vector[m.name]
		inVector = inVector || len(f.vector) == 0 && table.IsVectorName(m.name) // the sample was all deletes
		isID := f.id != nil && m.name == *f.id
		switch {
		case inVector && f.parts[place] != nil, isID && id != nil:
			return row, fmt.Errorf("%.64q has two values", m.name)
		case inVector:
			f.parts[place] = m.raw
		case isID:
			id = m.raw
		case f.opts.VectorsOnly, m.name == keyName && f.at.key != nil:
		case m.name == table.DeletedName:
			if row.Kind, err = readDeleted(m.raw); err != nil {
				return row, err
			}
		case m.name == table.IDName && f.id == nil && f.opts.IDColumn == "":
			return row, errors.New("the row has an id, but the rows before it have none")
		default:
			fields = append(fields, m)
		}
	}
	if f.id != nil || row.Kind == index.Delete {
		if row.ID, err = readID(id); err != nil {
			return row, fmt.Errorf("id %w", err)
		}
	}
	if row.Kind == index.Delete {
		return row, nil
	}
	if row.Vector, err = f.readVector(); err != nil {
		return row, fmt.Errorf("vector %w", err)
	}
	return row, readFields(&row, fields, f.opts.Note)
}

func readDeleted(raw []byte) (index.Kind, error) {
	v, err := fieldValue(raw, 0)
	if err != nil {
		return index.Put, fmt.Errorf("%s %w", table.DeletedName, err)
	}
	return table.Deleted(v)
}

func readID(raw []byte) (string, error) {
	if raw == nil {
		return "", table.ErrNull
	}
	if isInteger(raw) { // whatever its size
		return string(raw), nil
	}
	v, err := fieldValue(raw, 0)
	if s, ok := v.(string); ok || err != nil {
		return s, err
	}
	id, err := table.AppendID(nil, v)
	return string(id), err
}

func (f *File) readVector() (v []float32, err error) {
	v = f.arena.Free()
	for i, raw := range f.parts {
		if isNull(raw) && len(f.parts) > 1 {
			return nil, table.NullElement(i)
		}
		if v, err = appendVector(v, raw); err != nil {
			return nil, err
		}
	}
	return f.arena.Keep(v), nil
}

// isNull is also true of a member that is absent.
func isNull(raw []byte) bool { return raw == nil || string(raw) == "null" }

// appendVector reads numbers, or a string: a printed vector, or base64 of float32 as in a search request.
func appendVector(dst []float32, raw []byte) ([]float32, error) {
	if isNull(raw) {
		return dst, table.ErrNull
	} else if raw[0] != '"' {
		return table.AppendVector(dst, raw, '.')
	}
	s, err := unquote(raw)
	if err != nil {
		return dst, err
	}
	v, err := table.AppendVector(dst, []byte(s), '.')
	if err != nil {
		if b, notBase64 := base64.StdEncoding.DecodeString(s); notBase64 == nil && len(b) > 0 && len(b)%4 == 0 {
			return table.Float32.AppendFloats(dst, b), nil
		}
	}
	return v, err
}

func readFields(row *index.Row, fields []member, note func(string, ...any)) error {
	for _, m := range fields {
		name := table.Unreserved(m.name)
		if name != m.name {
			note(table.Renamed, m.name, name)
		}
		v, err := fieldValue(m.raw, 0)
		if err == nil {
			err = table.SetField(row, name, v)
		}
		if err != nil {
			return fmt.Errorf("field %.64q %w", m.name, err)
		}
	}
	return nil
}

// Place gives the last row's line, and its number too if rows share lines.
func (f *File) Place() string {
	if f.at.item > 0 {
		return text.Place(f.at.line) + ", " + table.RowPlace(int64(f.at.item))
	}
	return text.Place(f.at.line)
}

// HasIDs reports whether the rows carry ids.
func (f *File) HasIDs() bool { return f.id != nil }

// Close removes temporary files.
func (f *File) Close() error { return f.spool.Close() }
