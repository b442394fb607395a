package snapshot

import (
	"encoding/binary"
	"errors"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/spill"
)

// Patches are changes to the places of a graph, in order. Each is the count of places since the one before, as a
// uvarint, and then the place's new edge, as a uint32.

const edgeBytes = 4

// Patcher makes the patches that turn one graph into another.
type Patcher struct {
	Patches []byte
	arena   *spill.Arena
	next    int        // the place after the last patch
	pending bitset.Set // the neighbours at hand that have no place yet
	open    []int
}

// NewPatcher returns a patcher for a graph whose edges are below end.
func NewPatcher(a *spill.Arena, end int) *Patcher {
	return &Patcher{arena: a, pending: bitset.New(end)}
}

// Add records a node's new neighbours, given its old places. Nodes must come in order. A neighbour that stays
// keeps its place where it can, since the order in a list means nothing.
func (p *Patcher) Add(node uint32, old, neighbours []uint32) {
	for _, edge := range neighbours {
		p.pending.Add(edge)
	}
	p.open = p.open[:0]
	for i, edge := range old {
		if i < len(neighbours) && p.pending.Has(edge) {
			p.pending.Remove(edge)
		} else if i < len(neighbours) || edge != node {
			p.open = append(p.open, i)
		}
	}
	p.Patches = spill.Grow(p.arena, p.Patches, len(p.open)*(binary.MaxVarintLen64+edgeBytes))
	for _, i := range p.open {
		for len(neighbours) > 0 && !p.pending.Has(neighbours[0]) {
			neighbours = neighbours[1:]
		}
		edge := node // once all have their places, the rest are spare
		if len(neighbours) > 0 {
			edge = neighbours[0]
			p.pending.Remove(edge)
		}
		place := int(node)*len(old) + i
		p.Patches = binary.AppendUvarint(p.Patches, uint64(place-p.next))
		p.Patches = binary.LittleEndian.AppendUint32(p.Patches, edge)
		p.next = place + 1
	}
}

// applyPatches changes some edges, which must then still be below end.
func applyPatches(edges []uint32, patches []byte, end int) error {
	for len(patches) > 0 {
		skipped, n := binary.Uvarint(patches)
		if n <= 0 || len(patches) < n+edgeBytes || skipped >= uint64(len(edges)) || int(binary.LittleEndian.Uint32(patches[n:])) >= end {
			return errors.New("its patches point outside the graph")
		}
		edges[skipped] = binary.LittleEndian.Uint32(patches[n:])
		edges, patches = edges[skipped+1:], patches[n+edgeBytes:]
	}
	return nil
}
