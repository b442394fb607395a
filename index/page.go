package index

import (
	"slices"

	"github.com/cairn-search/cairn/internal/engine/search"
)

// A search misses its farthest rows more often than its nearest, and a page is the far end of a search. So that
// search goes pageMargin times as deep as the page's last row.
const pageMargin = 2

// pageLeap is how much deeper the next search goes when one has not even reached the start of the page.
const pageLeap = 4

// paged finds the rows after the query's PageAfter. A walk cannot start in the middle, so it finds all those
// before them too. Past the most that one search returns, a scan takes over.
func (r *reading) paged() ([]candidate, error) {
	floor, k := &search.Floor{Distance: r.query.PageAfter.Distance, ID: r.query.PageAfter.ID}, r.req.K
	for depth := pageMargin * 2 * k; depth <= MaxK && !r.req.Exact; {
		found, err := r.nearest(depth, r.req.Filter)
		if err != nil {
			return nil, err
		}
		n := len(found)
		found = slices.DeleteFunc(found, func(c candidate) bool { return !floor.Admits(c.Distance, c.id) })
		needed := pageMargin * (n - len(found) + k)
		switch {
		case n < depth || needed <= depth:
			return found[:min(k, len(found))], nil
		case len(found) == 0:
			depth *= pageLeap
		default:
			depth = needed + k // the deeper search may find a few more that come before the page
		}
	}
	r.req.Exact, r.req.Floor = true, floor
	return r.nearest(k, r.req.Filter)
}
