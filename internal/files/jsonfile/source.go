package jsonfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

const (
	// keyName is the member that holds a row's key, if the rows are an object's members.
	keyName = "(key)"
	// maxMisses is how many rows may be refused before one shows which members are the id and the vector.
	maxMisses = 1000
)

// file is a JSON or JSON Lines file being read. The first row with a vector settles the names of the id and the vector,
// so a pipe's rows need not wait for later ones, and are read just as a file's are.
type file struct {
	opts   table.Options
	spool  *input.Spool
	next   records
	at     record
	joined []byte // the rest of the line, if it has another row
	parser parser

	idName, vectorName string
	misses             int
}

// Open starts to read decoded text. A file that is one object is saved in spool.
func Open(r io.Reader, spool *input.Spool, isLines bool, opts table.Options) (_ table.Source, err error) {
	f := &file{opts: opts, spool: spool}
	f.next, err = f.layOut(r, isLines)
	return f, err
}

// Next returns the next row.
func (f *file) Next() (row index.Row, err error) {
	if f.joined != nil {
		f.at.raw, f.joined = f.joined, nil
	} else if f.at, err = f.next(); err != nil {
		if name := f.opts.VectorColumn; f.opts.Patches && f.vectorName == "" && name != "" && name != table.NoColumn {
			f.opts.Note("--vector-column: no row has %.64q, so no vector is changed", name)
		}
		return row, err
	}
	if err := f.read(); err != nil {
		return row, table.BadRow{Err: err}
	}
	if f.vectorName == "" {
		if err := f.pick(); err != nil {
			f.misses++
			if f.misses == maxMisses {
				return row, fmt.Errorf("%s: %w", f.Place(), err)
			}
			return row, table.BadRow{Err: err}
		}
	}
	if row, err = f.assemble(); err != nil {
		return row, table.BadRow{Err: err}
	}
	return row, nil
}

// read makes columns of the current record.
func (f *file) read() error {
	t, rest, err := f.parser.parse(f.at.raw)
	if err == nil && first(rest) == '{' { // joining files that lack a final line end puts two rows on a line
		f.joined, rest = rest, nil
	}
	if err = cmp.Or(err, nothingAfter(bytes.TrimPrefix(rest, []byte(",")))); err != nil {
		if !utf8.Valid(f.at.raw) {
			return fmt.Errorf("the row %w", text.ErrNotUTF8)
		}
		return fmt.Errorf("%w, in %.30q", err, f.at.raw)
	}
	r := &f.parser.row
	r.clear()
	switch embedding, err := batchVector(t); {
	case err != nil:
		return err
	case embedding != nil && f.opts.IDColumn == batchID:
		r.add(batchID, t.get(batchID).raw())
		r.add(table.VectorName, embedding)
	case embedding != nil:
		r.add(table.IDName, t.get(batchID).raw())
		r.add(table.VectorName, embedding)
	case t.raw()[0] == '[' && f.at.key != nil:
		r.add(table.IDName, f.at.key)
		r.add(table.VectorName, t.raw())
		return nil
	case t.raw()[0] == '[':
		r.add(table.VectorName, t.raw())
	default:
		if err := f.readChange(t); err != nil {
			return err
		}
	}
	if f.at.key != nil {
		r.add(keyName, f.at.key)
	}
	return nil
}

// readChange makes columns of an object, or of the row inside it if it is an envelope.
func (f *file) readChange(t tree) error {
	if first(t.raw()) != '{' {
		return fmt.Errorf("%.40q is not a JSON object", t.raw())
	}
	idName := cmp.Or(f.opts.IDColumn, f.opts.UsualID, table.IDName)
	c, err := f.parser.openChange(t, nil, idName, []string{table.VectorName, table.OtherVectorName, cmp.Or(f.opts.VectorColumn, f.opts.UsualVector)})
	if c.op == opTruncate {
		return errors.New("the table was truncated, which a file cannot do: run `cairn delete --all`, and load the events after this one")
	}
	// In an update without the old row, a null may be a vector that has not changed.
	f.parser.row.NullVectors = !f.opts.VectorsOnly && (c.op != opUpdate || c.showsOldRow(idName))
	if err != nil {
		return err
	}
	return f.parser.row.read(c)
}

// pick names the id and the vector after the current row. A delete names only the id.
func (f *file) pick() error {
	cols, opts, deletes := f.parser.row.Columns, f.opts, false
	for col := range cols {
		v, _ := f.parser.row.Value(col) // an error comes again when the row is made
		cols[col].Kind, cols[col].Type = kindOf(cols[col].Name, v, f.parser.row.raws[col])
		if cols[col].Name == keyName && f.at.key != nil {
			cols[col].Index = true
			if isInteger(bytes.Trim(f.at.key, `"`)) {
				cols[col].Kind = table.Int
			}
		}
		if set, _ := table.Truth(v); set && table.MarksDeletes(cols[col].Name) || cols[col].Name == table.BeforeName && v != nil {
			deletes = true
		}
	}
	isNamed := func(c table.Column) bool { return strings.EqualFold(c.Name, opts.VectorColumn) }
	if deletes {
		opts.VectorColumn = ""
	} else if opts.VectorColumn != "" && !slices.ContainsFunc(cols, isNamed) && (opts.Patches || f.parser.row.find(table.PatchName) != nil) {
		opts.VectorColumn = table.NoColumn // a later patch may have it
	}
	roles, err := table.Pick(cols, opts)
	switch {
	case errors.Is(err, table.ErrNoVector) && bytes.Contains(f.at.raw, []byte("[{")):
		return fmt.Errorf("%w; if the rows are under one key of this object, pass --format json", err)
	case err != nil:
		return err
	case deletes || roles.Vector == nil:
	case len(roles.Vector) > 1 || cols[roles.Vector[0]].Kind.Numeric():
		return fmt.Errorf("%.64q is not a list, and in JSON a vector must be one: "+
			"save a column for each dimension as CSV or Parquet", cols[roles.Vector[0]].Name)
	default:
		f.vectorName = cols[roles.Vector[0]].Name
	}
	if roles.ID >= 0 && f.idName == "" {
		f.idName = roles.IDName(cols)
	}
	return nil
}

// kindOf returns the kind of a member's value, and names its type.
func kindOf(name string, v any, raw []byte) (table.Kind, string) {
	switch v.(type) {
	case string:
		return table.Text, "strings"
	case int64, uint64:
		return table.Int, "integers"
	case float64:
		return table.Float, "numbers"
	case bool, time.Time:
		return table.Bool, "booleans or timestamps" // neither can have a role
	}
	_, notNumbers := table.AppendVector(nil, raw)
	switch inner := first(raw[1:]); {
	case raw[0] != '[' && name != table.OtherVectorName:
		return table.Null, "null"
	case name == table.VectorName, name == table.OtherVectorName, startsNumber(inner), inner == 'n',
		notNumbers == nil && (inner == '[' || table.IsVectorName(name)): // as [[…]], or in quotes
		return table.Numbers, "lists of numbers"
	}
	return table.Texts, "lists"
}

func (f *file) assemble() (index.Row, error) {
	r := &f.parser.row
	r.Patches = f.opts.Patches
	if err := r.Bind(f.idName, f.vectorName); err != nil {
		return index.Row{}, err
	}
	if f.opts.VectorsOnly {
		r.Marks, r.Fields = nil, nil
	}
	if f.at.key != nil {
		r.Fields = slices.DeleteFunc(r.Fields, func(field table.Field) bool { return field.Name == keyName })
	}
	row, err := r.Row(r)
	if r.ID < 0 && (f.idName != "" || row.Kind == index.Delete) {
		return row, fmt.Errorf("id %w", table.ErrNull)
	} else if !row.Kind.HasValues() {
		return row, err
	} else if col := r.leftOut(); col >= 0 {
		return row, fmt.Errorf("the change event lacks the value of %.64q, which did not change: give the table REPLICA IDENTITY FULL", r.Columns[col].Name)
	}
	for _, field := range r.Fields {
		switch name := r.Columns[field.Col].Name; {
		case f.idName == "" && f.opts.IDColumn == "" && strings.EqualFold(strings.TrimPrefix(name, "_"), table.IDName):
			return row, fmt.Errorf("the row has an id, but the first row has none: pass --id-column %s", name)
		case (name == table.VectorName || name == table.OtherVectorName) && r.raws[field.Col][0] == '[' &&
			f.opts.VectorColumn == "" && f.vectorName != f.opts.UsualVector && !table.IsVectorName(f.vectorName):
			return row, fmt.Errorf("the row has %q, but the first row's vector is %.64q: choose with --vector-column", name, f.vectorName)
		case name != field.Name:
			f.opts.Note(table.Renamed, name, field.Name)
		}
	}
	return row, err
}

// Place gives the last row's line, and its number too if rows share lines.
func (f *file) Place() string {
	if f.at.item > 0 {
		return text.Place(f.at.line) + ", " + table.RowPlace(int64(f.at.item))
	}
	return text.Place(f.at.line)
}

// HasIDs reports whether the rows so far carry ids.
func (f *file) HasIDs() bool { return f.idName != "" }
