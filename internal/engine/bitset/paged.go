package bitset

import "slices"

const (
	// pageWords weighs the two things that a small change copies: its page, and the list of pages.
	pageWords = 512
	pageRows  = 64 * pageWords
)

type page [pageWords]uint64

// emptyPage stands in for every page without a row, and is never written.
var emptyPage page

// Paged is a set that never changes. Successive ones from a [Pager] share the pages that they agree on.
// The zero Paged is empty.
type Paged struct{ pages []*page }

// Has reports whether a row, of any number, is in the set.
func (p Paged) Has(row uint32) bool {
	i := int(row / pageRows)
	return i < len(p.pages) && p.pages[i][row/64%pageWords]>>(row%64)&1 != 0
}

// AddTo adds the rows to s, which must have room for them.
func (p Paged) AddTo(s Set) {
	for i, page := range p.pages {
		if page != &emptyPage {
			rest := s[i*pageWords:]
			rest.Or(page[:min(pageWords, len(rest))])
		}
	}
}

// RemoveFrom takes the rows out of s.
func (p Paged) RemoveFrom(s Set) {
	for i := range min(len(s), len(p.pages)*pageWords) {
		s[i] &^= p.pages[i/pageWords][i%pageWords]
	}
}

// IsEmpty reports whether the set is known to have no row, without looking at its pages.
func (p Paged) IsEmpty() bool { return len(p.pages) == 0 }

// Pager is a growing set that hands out immutable copies cheaply. The zero Pager is empty.
type Pager struct {
	Paged
	// owned says which pages no copy has, so that they may be written. It is empty while a copy has the list too.
	owned []bool
}

// NewPager returns a pager that starts with the rows of s.
func NewPager(s Set) Pager {
	var p Pager
	for words := range slices.Chunk(s, pageWords) {
		p.pages = append(p.pages, new(page))
		copy(p.pages[len(p.pages)-1][:], words)
	}
	return p
}

// Add puts a row in the set.
func (p *Pager) Add(row uint32) {
	if len(p.owned) == 0 {
		p.pages = slices.Clone(p.pages)
		p.owned = append(p.owned, make([]bool, len(p.pages))...)
	}
	i := int(row / pageRows)
	for len(p.pages) <= i {
		p.pages, p.owned = append(p.pages, &emptyPage), append(p.owned, false)
	}
	if !p.owned[i] {
		p.pages[i], p.owned[i] = new(*p.pages[i]), true
	}
	Set(p.pages[i][:]).Add(row % pageRows)
}

// Freeze returns the set as it is now.
func (p *Pager) Freeze() Paged {
	p.owned = p.owned[:0]
	return p.Paged
}
