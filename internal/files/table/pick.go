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

// NoColumn as the id column numbers the rows even if some column looks like an id. As the vector column, it leaves patches
// with only fields.
const NoColumn = "none"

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

// MayBeID is IsIDName, for the names that the user and the collection give too.
func (o Options) MayBeID(name string) bool {
	given := IDParts(cmp.Or(o.IDColumn, o.UsualID))
	return IsIDName(name) || name != "" && slices.ContainsFunc(given, func(part string) bool { return strings.EqualFold(part, name) })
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
	p.patches = r.Patches || slices.ContainsFunc(r.Marks, func(col int) bool { return cols[col].Name == PatchName })
	fieldsOnly := p.patches && p.isNone(opts.VectorColumn)
	if opts.VectorColumn != "" && !fieldsOnly { // first, so that the id is not sought among these columns
		if r.Vector, err = p.namedVector(); err != nil {
			return r, err
		}
		p.take(r.Vector)
	}
	ids, err := p.idColumns()
	if err != nil && !opts.VectorsOnly {
		return r, err
	}
	if r.ID = -1; len(ids) > 0 {
		r.ID = ids[0]
	}
	p.take(ids)
	if r.Vector == nil && !fieldsOnly {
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
	if len(ids) > 1 {
		r.IDParts = ids
		for _, col := range ids { // they are fields too
			p.taken[col] = false
		}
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

func (p *picker) has(name string) bool {
	return p.where(func(c Column) bool { return c.Name == name }) != nil
}

func (p *picker) isNone(name string) bool { return name == NoColumn && !p.has(name) }

// idColumns returns the id's column, those of a composite key, or none.
func (p *picker) idColumns() (found []int, err error) {
	switch parts, _ := p.namedID(p.UsualID); { // a file need not have the collection's columns
	case p.isNone(p.IDColumn):
	case p.IDColumn != "":
		found, err = p.namedID(p.IDColumn)
	case len(parts) > 1 && !p.isExport(parts):
		found = parts
	default:
		found, err = p.usualID()
	}
	for _, col := range found {
		if c := p.cols[col]; !canBeID(c) {
			return nil, fmt.Errorf("column %q holds %s, but ids are integers or strings: choose another with --id-column, "+
				"or number the rows with --id-column %s", c.Name, c.Type, NoColumn)
		}
	}
	return found, err
}

// isExport reports whether a file with the parts of a composite key starts as an export does, with the ids themselves.
// There a part that is called "id" has another name.
func (p *picker) isExport(parts []int) bool {
	return len(p.cols) > 1 && p.cols[0].Name == IDName && p.cols[0].Kind == Text && p.cols[1].Name == VectorName &&
		(!slices.Contains(parts, 0) || p.has(Unreserved(IDName)))
}

func (p *picker) namedID(key string) (found []int, _ error) {
	names := IDParts(key)
	if p.has(key) {
		names = []string{key}
	}
	for _, name := range names {
		col, err := p.named("--id-column", name)
		if err != nil {
			return nil, err
		}
		found = append(found, col)
	}
	return found, nil
}

func (p *picker) usualID() ([]int, error) {
	found := p.first(
		func(c Column) bool { return c.Name == p.UsualID && p.UsualID != "" },
		func(c Column) bool { return c.Name == IDName },
		func(c Column) bool { return plain(c.Name) == IDName && !strings.HasPrefix(c.Name, "_") },
		func(c Column) bool { return plain(c.Name) == IDName },
		func(c Column) bool { return strings.EqualFold(c.Name, p.UsualID) && p.UsualID != "" },
		func(c Column) bool { return IsIDName(c.Name) && canBeID(c) },
		func(c Column) bool { return c.Index && c.Kind == Text })
	switch {
	case len(found) == 0:
		return nil, nil
	case len(found) > 1:
		return nil, fmt.Errorf("the id could be any of %s: choose with --id-column, or number the rows with --id-column %s",
			p.names(found), NoColumn)
	}
	if c := p.cols[found[0]]; !strings.EqualFold(c.Name, p.UsualID) && plain(c.Name) != IDName && !p.VectorsOnly {
		p.Note("ids come from column %q, and rows that share an id replace each other (--id-column chooses another, or %s)", c.Name, NoColumn)
	}
	return found, nil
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
