package index

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/fields"
)

const (
	// The first search for groups reads firstRowsPerGroup rows for each that is wanted.
	firstRowsPerGroup = 3
	// The next reads as many as the rate so far promises, times groupMargin, since a second miss costs more than
	// the spare rows do. It reads at most groupLeap times as many, since a few large groups say little of the rest.
	groupMargin, groupLeap = 1.25, 4
	// Once a search has read excludeFrom rows, the next leaves out the groups that are known by a filter. That is
	// slower for each row, but it ends however large they are.
	excludeFrom = 2048
)

// grouping sorts rows that come nearest first into the first k groups, with at most size in each.
type grouping[T any] struct {
	k, size int
	groups  []fields.Group
	members map[fields.Group][]T
}

func newGrouping[T any](k int, q *Query) *grouping[T] {
	return &grouping[T]{k: k, size: cmp.Or(q.GroupSize, 1), members: map[fields.Group][]T{}}
}

// add reports whether the row has a place.
func (g *grouping[T]) add(group fields.Group, row T) bool {
	members := g.members[group]
	if group == "" || len(members) == g.size || members == nil && len(g.groups) == g.k {
		return false
	}
	if members == nil {
		g.groups = append(g.groups, group)
	}
	g.members[group] = append(members, row)
	return true
}

// grouped finds the nearest rows of the nearest groups.
func (r *rounds) grouped() (hits []candidate, err error) {
	var unfilled []fields.Group
	if r.query.OnlyGroups == nil {
		hits, unfilled, err = r.nearestGroups()
	} else {
		unfilled, err = groupsOf(r.query.OnlyGroups)
	}
	if err != nil {
		return nil, err
	}
	for _, group := range unfilled {
		members, err := r.nearest(cmp.Or(r.query.GroupSize, 1), r.req.Filter.InGroup(r.query.GroupBy, group))
		if err != nil {
			return nil, err
		}
		hits = append(hits, members...)
	}
	slices.SortFunc(hits, compareCandidates)
	return hits, nil
}

func groupsOf(values []any) (groups []fields.Group, _ error) {
	for _, v := range values {
		group, err := fields.GroupOf(v)
		if err != nil {
			return nil, fmt.Errorf("a group's value: %w", err)
		}
		groups = append(groups, group)
	}
	slices.Sort(groups)
	return slices.Compact(groups), nil
}

// nearestGroups searches ever deeper until it has seen k groups. It returns the rows of those that are complete,
// and names those that may have more rows farther away.
func (r *rounds) nearestGroups() (hits []candidate, unfilled []fields.Group, _ error) {
	var known []fields.Group
	filter, depth := r.req.Filter, min(r.req.K*max(firstRowsPerGroup, r.query.GroupSize), MaxK)
	if r.req.Exact { // a scan takes about as long whatever it keeps
		depth = max(depth, excludeFrom)
	}
	for {
		found, err := r.nearest(depth, filter)
		if err != nil {
			return nil, nil, err
		}
		g := newGrouping[candidate](r.req.K-len(known), r.query)
		for _, c := range found {
			g.add(c.group, c)
		}
		exhausted := len(found) < depth
		done := exhausted || len(g.groups) == g.k
		if !done && depth < excludeFrom {
			depth = int(float64(depth) * min(groupMargin*float64(g.k)/float64(max(len(g.groups), 1)), groupLeap))
			depth = max(depth, len(found)+1)
			continue
		}
		for _, group := range g.groups {
			if members := g.members[group]; exhausted || len(members) == g.size {
				hits = append(hits, members...)
			} else {
				unfilled = append(unfilled, group)
			}
		}
		if done {
			return hits, unfilled, nil
		}
		known = append(known, g.groups...)
		filter = r.req.Filter.InOtherGroups(r.query.GroupBy, known)
	}
}

// MergeHits sorts the hits that several indexes gave for one query, in place, and keeps those that one index
// of all their rows would give. With a GroupSize above one, a group may then lack rows from an index that had K
// nearer groups: to get them, ask each index again with OnlyGroups.
func MergeHits(hits []Hit, q Query) []Hit {
	slices.SortFunc(hits, CompareHits)
	k := max(cmp.Or(q.K, DefaultK), len(q.OnlyGroups))
	if q.GroupBy == "" {
		return hits[:min(k, len(hits))]
	}
	g, kept := newGrouping[struct{}](k, &q), hits[:0]
	for _, hit := range hits {
		if group, err := fields.GroupOf(hit.Group); err == nil && g.add(group, struct{}{}) {
			kept = append(kept, hit)
		}
	}
	return kept
}
