package index

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/search"
)

// Count returns the number of live rows that pass a filter, or of all of them if that is nil.
func (s Shards) Count(ctx context.Context, filter *Filter) (total int, err error) {
	r := s.pin(ctx, Query{}).withBareRows()
	defer r.release()
	err = r.each(func(p *pinned) error {
		n, err := p.view.Count(ctx, filter.orNil())
		total += n
		return err
	})
	return total, err
}

// Listing asks for a page of rows.
type Listing struct {
	Filter *Filter
	// After is the id of the last row of the page before, or empty for the first page. That row need not still exist.
	After string
	// Limit is the most rows that the page has, and must be positive.
	Limit int
	// Fields and ReturnVectors are as in a [Query].
	Fields        []string
	ReturnVectors bool
}

// CompareListed orders ids as [Shards.List] does: integers by value, and then the rest by their bytes.
func CompareListed(a, b string) int { return fields.CompareIDs(a, b) }

// Listed is a row of a listing: a hit without a distance, and the partition that it was written to.
type Listed struct {
	Hit
	Partition int32
}

// List yields a page of the live rows that pass a filter. A row that stays live is on
// exactly one page, even if the pages come from different snapshots. An error is the last thing that it yields.
func (s Shards) List(ctx context.Context, l Listing) iter.Seq2[Listed, error] {
	return func(yield func(Listed, error) bool) {
		r := s.pin(ctx, Query{Fields: l.Fields, ReturnVectors: l.ReturnVectors}).withBareRows()
		defer r.release()
		if err := r.list(l); err != nil {
			yield(Listed{}, err)
			return
		}
		found := r.found
		for hit, err := range r.hits(found) {
			if !yield(Listed{hit, found[0].partition}, err) {
				return
			}
			found = found[1:]
		}
	}
}

func (r *reading) list(l Listing) error {
	if l.Limit < 1 {
		return fmt.Errorf("the limit is %d: it must be at least 1", l.Limit)
	}
	return r.each(func(p *pinned) error {
		rows, err := p.view.List(r.ctx, l.Filter.orNil(), l.After, min(l.Limit, p.view.Base.Rows+p.view.Tail.Len()+1))
		for _, row := range rows {
			r.found = append(r.found, candidate{Found: row.Found, shard: p, id: strings.Clone(row.ID), partition: p.view.partitionOf(row.Found)})
		}
		r.keepFirst(l.Limit, func(a, b candidate) int { return CompareListed(a.id, b.id) })
		return err
	})
}

func (v *view) partitionOf(f search.Found) int32 {
	if f.InTail {
		return v.Tail.Versions[f.Row].Partition
	}
	file, row := v.Base.Locate(f.Row)
	return file.Versions[row].Partition
}

// FieldNames returns, in order, up to so many of the names that filters can use. A name stays until a build has
// written a whole snapshot without it.
func (s Shards) FieldNames(limit int) (names []string, err error) {
	take := func(source iter.Seq[string]) {
		n := 0
		for name := range source {
			if n == limit {
				break
			}
			names, n = append(names, name), n+1
		}
		slices.Sort(names)
		names = slices.Compact(names)
		names = names[:min(limit, len(names))]
	}
	r := s.pin(context.Background(), Query{}).withBareRows()
	defer r.release()
	err = r.each(func(p *pinned) error {
		take(p.view.Tail.Fields.Names(""))
		for _, set := range p.view.Base.Fields {
			take(set.Names(""))
		}
		return nil
	})
	return names, err
}
