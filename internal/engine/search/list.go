package search

import (
	"cmp"
	"context"
	"slices"
	"sort"

	"github.com/cairn-search/cairn/internal/engine/fields"
)

// Count returns the number of live rows that pass a filter, which may be nil.
func (v *View) Count(ctx context.Context, filter *fields.Filter) (n int, err error) {
	base, recent := v.sources(filter.Until(ctx))
	for _, src := range []*source{&base, &recent} {
		if src.filter == nil {
			n += src.live
		} else {
			n += src.filter.Count(src.dead)
		}
	}
	return n, cmp.Or(v.Base.Damage(), ctx.Err())
}

// Listed is a row with its id, which borrows the view's memory.
type Listed struct {
	Found
	ID string
}

// List returns the first live rows that pass a filter and whose ids come after one, in the order of
// fields.CompareIDs. That order is the same in every snapshot, so a listing can go on in another.
func (v *View) List(ctx context.Context, filter *fields.Filter, after string, limit int) ([]Listed, error) {
	base, recent := v.sources(filter.Until(ctx))
	p := page{after: after, limit: limit}
	// A pass in order of id yields a match at every so many places, whereas the filter lists all the matches at once.
	if matches := base.matches(); matches*matches > limit*base.len {
		v.listByID(&base, &p)
	} else {
		v.listAll(&base, &p)
	}
	v.listAll(&recent, &p)
	p.trim()
	return p.rows, cmp.Or(v.Base.Damage(), ctx.Err())
}

func (v *View) listByID(src *source, p *page) {
	first := uint32(0)
	for _, file := range v.Base.Files {
		rows := file.Fields.RowsByID()
		at := sort.Search(len(rows), func(i int) bool { return p.follows(file.IDs.String(rows[i])) })
		for found := 0; at < len(rows) && found < p.limit; at++ {
			if row := rows[at]; src.admits(first + row) {
				p.offer(Listed{Found{Row: first + row}, file.IDs.String(row)})
				found++
			}
		}
		first += uint32(file.Rows)
	}
}

func (v *View) listAll(src *source, p *page) {
	offer := func(row uint32) {
		if f := (Found{Row: row, InTail: src.inTail}); !src.dead.Has(row) {
			p.offer(Listed{f, v.ID(f)})
		}
	}
	if src.filter != nil {
		for _, row := range src.filter.AppendRows(nil) {
			offer(row)
		}
	} else if src.live > 0 {
		for row := range uint32(src.len) {
			offer(row)
		}
	}
}

// page keeps the first rows after an id, of those that it is offered.
type page struct {
	after string // empty for the first page
	limit int
	rows  []Listed
	full  bool // the first limit of rows are sorted, and nothing after them can get in
}

func (p *page) follows(id string) bool { return p.after == "" || fields.CompareIDs(id, p.after) > 0 }

func (p *page) offer(row Listed) {
	if p.full && fields.CompareIDs(row.ID, p.rows[p.limit-1].ID) > 0 || !p.follows(row.ID) {
		return
	}
	p.rows = append(p.rows, row)
	if len(p.rows) == 2*p.limit {
		p.trim()
	}
}

func (p *page) trim() {
	slices.SortFunc(p.rows, func(a, b Listed) int { return fields.CompareIDs(a.ID, b.ID) })
	if len(p.rows) >= p.limit {
		p.rows, p.full = p.rows[:p.limit], true
	}
}

// Group returns a found row's group by a field.
func (v *View) Group(field string, f Found) fields.Group {
	if f.InTail {
		return v.Tail.Fields.Group(field, f.Row)
	}
	file, row := v.Base.Locate(f.Row)
	return file.Fields.Group(field, row)
}
