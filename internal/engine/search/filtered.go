package search

import (
	"context"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// filteredLists is a snapshot's inverted lists with only the rows that pass a filter. It never changes.
type filteredLists struct {
	filter fields.Digest
	// The lists' ranges are places in rows.
	lists rvq.Lists
	rows  []uint32
	// failing is all the other rows.
	failing bitset.Set
}

func newFilteredLists(base *snapshot.Data, filter fields.Digest, passing *fields.Selection) *filteredLists {
	matches := slices.DeleteFunc(passing.AppendRows(nil), base.IsGone)
	passes, held := bitset.New(base.Rows), bitset.New(base.Nodes) // held is by place in the lists
	for _, row := range matches {
		passes.Add(row)
		held.Add(base.PlaceOf(base.NodeOf(row)))
	}
	// Each duplicate goes where its node is.
	rows, places := matches[:0], make([]uint32, 0, len(matches))
	for _, place := range held.AppendRows(nil) {
		node := base.NodeAt(place)
		if passes.Has(node) {
			rows, places = append(rows, node), append(places, place)
		}
		for _, duplicate := range base.Duplicates(node) {
			if passes.Has(duplicate.Row) {
				rows, places = append(rows, duplicate.Row), append(places, place)
			}
		}
	}
	passes.Invert(base.Rows)
	return &filteredLists{filter: filter, lists: base.Lists.Subset(places), rows: rows, failing: passes}
}

func (f *filteredLists) bytes() int { return 4*cap(f.rows) + 8*len(f.failing) + f.lists.Bytes() }

const (
	// cacheBytesPerRow bounds a FilterCache by its snapshot's size. It holds three filters that pass half
	// of the rows, or many that pass fewer.
	cacheBytesPerRow = 8
	// maxCachedFilters keeps a look-up short.
	maxCachedFilters = 64
)

// FilterCache keeps the lists of the filters that were last probed in one snapshot, since making them takes
// a pass over every row that passes. It changes no result. The zero value is empty, and it is safe for
// concurrent use.
type FilterCache struct {
	mu     sync.Mutex
	recent []*filteredLists // the last used first
}

func (c *FilterCache) get(ctx context.Context, base *snapshot.Data, filter fields.Digest, passing *fields.Selection) *filteredLists {
	if f := c.find(filter); f != nil {
		return f
	}
	f := newFilteredLists(base, filter, passing)
	if ctx.Err() == nil { // or else the selection may have been cut short
		c.add(f, cacheBytesPerRow*base.Rows)
	}
	return f
}

func (c *FilterCache) find(filter fields.Digest) *filteredLists {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, f := range c.recent {
		if f.filter == filter {
			copy(c.recent[1:], c.recent[:i])
			c.recent[0] = f
			return f
		}
	}
	return nil
}

// add keeps f, and as many of the others as then fit in room.
func (c *FilterCache) add(f *filteredLists, room int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	kept := []*filteredLists{f}
	room -= f.bytes()
	for _, older := range c.recent {
		if older.filter != f.filter && older.bytes() <= room && len(kept) < maxCachedFilters {
			kept = append(kept, older)
			room -= older.bytes()
		}
	}
	c.recent = kept
}
