package table

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Options are the user's choices that apply to every format.
type Options struct {
	IDColumn     string
	VectorColumn string
	Dim          int // 0 if unknown
	VectorsOnly  bool
	Patches      bool
	// UsualID and UsualVector are tried before any other name.
	UsualID, UsualVector string
	Note                 func(format string, args ...any)
}

// NoID as the id column numbers the rows even if some column looks like an id.
const NoID = "none"

// The usual names, as plain gives them.
var (
	idNames = []string{
		"ids", "uid", "uuid", "guid", "pk", "key", "identifier",
		"docid", "documentid", "chunkid", "itemid", "pointid", "recordid", "rowid", "vectorid",
	}
	vectorNames = []string{
		"vector", "vectors", "vec", "embedding", "embeddings", "emb", "embs", "embed", "values", "features",
	}
)

// plain returns a name in lower case, with only its letters and digits.
func plain(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// IsIDName reports whether ids usually go by this name.
func IsIDName(name string) bool {
	return plain(name) == IDName || slices.Contains(idNames, plain(name))
}

// IsVectorName reports whether vectors usually go by this name.
func IsVectorName(name string) bool { return slices.Contains(vectorNames, plain(name)) }

func hintsAtVector(name string) bool {
	return strings.Contains(plain(name), "emb") || strings.Contains(plain(name), "vec")
}

// picker gives out roles, each column at most one.
type picker struct {
	Options
	cols  []Column
	taken []bool
	// patches means that some rows may be. They need no vector, and a column of nulls means something.
	patches bool
}

// Pick finds the id, the vector and the fields among a file's columns.
func Pick(cols []Column, opts Options) (r Roles, err error) {
	p := picker{Options: opts, cols: cols, taken: make([]bool, len(cols))}
	if !opts.VectorsOnly {
		r.Marks, r.Patches = p.where(func(c Column) bool { return MarksKind(c.Name) || MarksDeletes(c.Name) }), opts.Patches
		p.take(p.where(func(c Column) bool { return MarksKind(c.Name) }))
	}
	if opts.VectorColumn != "" { // first, so that the id is not sought among these columns
		if r.Vector, err = p.namedVector(); err != nil {
			return r, err
		}
		p.take(r.Vector)
	}
	// An export of a collection with a composite key has its parts as fields, and starts with the ids that they make.
	parts := findParts(cols, cmp.Or(opts.IDColumn, opts.UsualID))
	exported := opts.IDColumn == "" && len(cols) > 1 && cols[0].Name == IDName && cols[0].Kind == Text && cols[1].Name == VectorName &&
		(!slices.Contains(parts, 0) || p.where(func(c Column) bool { return c.Name == Unreserved(IDName) }) != nil)
	if parts != nil && !exported {
		r.ID, r.IDParts = parts[0], parts
	} else if r.ID, err = p.id(); err != nil && !opts.VectorsOnly {
		return r, err
	} else if r.ID >= 0 {
		p.taken[r.ID] = true
	}
	p.patches = r.Patches || slices.ContainsFunc(r.Marks, func(col int) bool { return cols[col].Name == PatchName })
	if r.Vector == nil {
		r.Vector, err = p.vector()
		if err != nil && (r.Marks == nil || !errors.Is(err, ErrNoVector)) {
			return r, err
		}
		p.take(r.Vector)
	}
	if opts.VectorsOnly {
		r.ID = -1
		return r, nil
	}
	if r.ID < 0 && r.Marks != nil {
		return r, fmt.Errorf("there is a %s column but no id column: name it with --id-column", cols[r.Marks[0]].Name)
	} else if r.ID < 0 && r.Patches {
		return r, errors.New("a patch needs an id, and there is no id column: name it with --id-column")
	}
	p.noteNumbering(r.ID)
	r.Fields = p.fields()
	return r, nil
}

func (p *picker) take(cols []int) {
	for _, i := range cols {
		p.taken[i] = true
	}
}

// where returns the free columns that pass test.
func (p *picker) where(test func(Column) bool) (found []int) {
	for i, c := range p.cols {
		if !p.taken[i] && test(c) {
			found = append(found, i)
		}
	}
	return found
}

// first returns the free columns that pass the first test that any pass.
func (p *picker) first(tests ...func(Column) bool) []int {
	for _, test := range tests {
		if found := p.where(test); found != nil {
			return found
		}
	}
	return nil
}

func (p *picker) names(cols []int) string {
	var some []Column
	for _, i := range cols {
		some = append(some, p.cols[i])
	}
	return Names(some)
}

// named returns the column that a flag names.
func (p *picker) named(flag, name string) (int, error) {
	found := p.first(
		func(c Column) bool { return c.Name == name },
		func(c Column) bool { return strings.EqualFold(strings.TrimSpace(c.Name), strings.TrimSpace(name)) })
	switch len(found) {
	case 0:
		return -1, fmt.Errorf("%s: there is no column %q; the columns are %s", flag, name, Names(p.cols))
	case 1:
		return found[0], nil
	}
	return -1, fmt.Errorf("%s: %q could be any of %s", flag, name, p.names(found))
}

func canBeID(c Column) bool { return c.Kind == Text || c.Kind == Null || c.Kind.Numeric() }

func (p *picker) id() (int, error) {
	var found []int
	switch {
	case p.IDColumn == NoID && p.where(func(c Column) bool { return c.Name == NoID }) == nil:
	case p.IDColumn != "":
		col, err := p.named("--id-column", p.IDColumn)
		if err != nil {
			return -1, err
		}
		found = []int{col}
	default:
		found = p.first(
			func(c Column) bool { return c.Name == p.UsualID && p.UsualID != "" },
			func(c Column) bool { return c.Name == IDName },
			func(c Column) bool { return plain(c.Name) == IDName && !strings.HasPrefix(c.Name, "_") },
			func(c Column) bool { return plain(c.Name) == IDName },
			func(c Column) bool { return IsIDName(c.Name) && canBeID(c) },
			func(c Column) bool { return c.Index && c.Kind == Text })
	}
	switch {
	case len(found) == 0:
		return -1, nil
	case len(found) > 1:
		return -1, fmt.Errorf("the id could be any of %s: choose with --id-column, or number the rows with --id-column %s",
			p.names(found), NoID)
	}
	c := p.cols[found[0]]
	if !canBeID(c) {
		return -1, fmt.Errorf("column %q holds %s, but ids are integers or strings: choose another with --id-column, "+
			"or number the rows with --id-column %s", c.Name, c.Type, NoID)
	}
	if p.IDColumn == "" && c.Name != p.UsualID && plain(c.Name) != IDName && !p.VectorsOnly {
		p.Note("ids come from column %q, and rows that share an id replace each other (--id-column chooses another, or %s)", c.Name, NoID)
	}
	return found[0], nil
}

// noteNumbering points out columns that the user may have meant as ids.
func (p *picker) noteNumbering(id int) {
	maybe := p.where(func(c Column) bool { return !c.Index && (c.Kind == Text || c.Kind == Int) })
	indexes := p.where(func(c Column) bool { return c.Name == unnamedIndex && c.Kind == Int })
	switch {
	case id >= 0 || p.IDColumn != "":
	case indexes != nil:
		p.Note("the rows are numbered, and pandas' index of integers is left out: if it holds the ids, pass --id-column %s", unnamedIndex)
	case maybe != nil:
		p.Note("no id column was found, so the rows are numbered (--id-column chooses one of %s)", p.names(maybe))
	}
}

// fields returns the remaining columns, under names that are distinct and not reserved.
func (p *picker) fields() (fields []Field) {
	original, used := map[string]bool{}, map[string]bool{}
	for _, c := range p.cols {
		original[c.Name] = true
	}
	for _, col := range p.where(func(c Column) bool { return !c.Index && (c.Kind != Null || p.patches) }) {
		switch c := p.cols[col]; {
		case c.Kind == Other:
			p.Note("column %.64q is left out: a field cannot hold %s", c.Name, c.Type)
		case c.Field != nil:
			fields = append(fields, Field{col, *c.Field})
		default:
			name := c.Name
			for Reserved(name) || used[name] || name != c.Name && original[name] {
				name += "_"
				if used[name] {
					name += strconv.Itoa(col + 1)
				}
			}
			used[name] = true
			if name != c.Name {
				p.Note(Renamed, c.Name, name)
			}
			fields = append(fields, Field{col, name})
		}
	}
	return fields
}

// Renamed is the note on a field that cannot have its column's name. It takes both names.
const Renamed = "column %.64q is loaded as the field %.64q, because its own name is taken"
