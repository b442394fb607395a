package search

import (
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
	rows := passing.AppendRows(nil)
	failing := bitset.New(base.Rows)
	for _, row := range rows {
		failing.Add(row)
	}
	failing.Invert(base.Rows)
	nodes := rows
	if firstTwin, _ := slices.BinarySearch(rows, uint32(base.Nodes)); firstTwin < len(rows) {
		rows, nodes = withTwinsInPlace(base, rows[:firstTwin], rows[firstTwin:])
	}
	return &filteredLists{filter: filter, lists: base.Lists.Subset(nodes), rows: rows, failing: failing}
}

// withTwinsInPlace puts each twin where its node is in key order. It returns the rows and their nodes.
func withTwinsInPlace(base *snapshot.Data, own, twins []uint32) (rows, nodes []uint32) {
	for _, twin := range twins {
		node := base.NodeOf(twin)
		for len(own) > 0 && own[0] <= node {
			rows, nodes = append(rows, own[0]), append(nodes, own[0])
			own = own[1:]
		}
		rows, nodes = append(rows, twin), append(nodes, node)
	}
	return append(rows, own...), append(nodes, own...)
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

func (c *FilterCache) get(base *snapshot.Data, filter fields.Digest, passing *fields.Selection) *filteredLists {
	if f := c.find(filter); f != nil {
		return f
	}
	f := newFilteredLists(base, filter, passing)
	c.add(f, cacheBytesPerRow*base.Rows)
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
