package fields

import "github.com/cairn-search/cairn/internal/engine/bitset"

// Sets are the fields of several runs of rows, numbered on from one to the next.
type Sets []*Set

// Select finds the rows that pass f.
func (sets Sets) Select(f *Filter) *Selection {
	if len(sets) == 1 {
		return sets[0].Select(f)
	}
	j := &joined{parts: make([]*Selection, len(sets))}
	s := &Selection{root: j}
	for i, set := range sets {
		j.parts[i] = set.Select(f)
		s.rows += set.Len()
		s.estimate += j.parts[i].estimate
		st := j.parts[i].root.plan()
		j.least, j.most, j.listCost = j.least+st.least, j.most+st.most, j.listCost+st.listCost
	}
	j.ordered = true
	return s
}

// joined is the root of a selection from Sets. Each set has planned the filter for itself.
type joined struct {
	stats
	parts []*Selection
}

func (j *joined) match(row uint32) bool {
	i := 0
	for ; int(row) >= j.parts[i].rows; i++ {
		row -= uint32(j.parts[i].rows)
	}
	return j.parts[i].Match(row)
}

func (j *joined) list(dst []uint32) []uint32 {
	first := 0
	for _, part := range j.parts {
		at := len(dst)
		dst = part.AppendRows(dst)
		for ; first > 0 && at < len(dst); at++ {
			dst[at] += uint32(first)
		}
		first += part.rows
	}
	return dst
}

func (j *joined) fill(b bitset.Set) {
	first := 0
	for _, part := range j.parts {
		if first == 0 { // the whole file, which has most of the rows
			part.root.fill(b[:bitset.Words(part.rows)])
		} else {
			for _, row := range part.AppendRows(nil) {
				b.Add(uint32(first) + row)
			}
		}
		first += part.rows
	}
}
