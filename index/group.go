package index

import (
	"cmp"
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

// Group identifies the rows in which a field has one value. As in a filter, 1 and 1.0 are the same value.
type Group = fields.Group

// grouping sorts rows that come nearest first into the first k groups, with at most size in each.
type grouping struct {
	k, size int
	groups  []Group
	members map[Group][]candidate
}

func (g *grouping) add(c candidate) {
	members := g.members[c.group]
	if c.group == "" || len(members) == g.size || members == nil && len(g.groups) == g.k {
		return
	}
	if members == nil {
		g.groups = append(g.groups, c.group)
	}
	g.members[c.group] = append(members, c)
}

// grouped finds the nearest rows of the nearest groups.
func (r *reading) grouped() (hits []candidate, err error) {
	unfilled := slices.Compact(slices.Sorted(slices.Values(r.query.OnlyGroups)))
	if r.query.OnlyGroups == nil {
		if hits, unfilled, err = r.nearestGroups(); err != nil {
			return nil, err
		}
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

// nearestGroups searches ever deeper until it has seen k groups. It returns the rows of those that are complete,
// and names those that may have more rows farther away.
func (r *reading) nearestGroups() (hits []candidate, unfilled []Group, _ error) {
	var known []Group
	filter, depth := r.req.Filter, min(r.req.K*max(firstRowsPerGroup, r.query.GroupSize), MaxK)
	if r.req.Exact { // a scan takes about as long whatever it keeps
		depth = max(depth, excludeFrom)
	}
	for {
		found, err := r.nearest(depth, filter)
		if err != nil {
			return nil, nil, err
		}
		g := grouping{k: r.req.K - len(known), size: cmp.Or(r.query.GroupSize, 1), members: map[Group][]candidate{}}
		for _, c := range found {
			g.add(c)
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
