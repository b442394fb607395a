package snapshot

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// newDelta returns a draft that can follow parent, which is one too. It replaces rows 1 and 5, of which 5 has duplicates.
func newDelta(parent *File) *draft {
	d := newDraft()
	d.Parent, d.Gone, d.GoneDeletes = &Parent{Sum: parent.Sum}, []uint32{1, 5}, []uint32{0}
	p := NewPatcher(arena, 2*draftRows)
	p.Add(2, parent.Graph.Places(2), []uint32{draftRows + 1})
	d.Patches = p.Patches
	return d
}

func TestJoinNumbersOnAndPatches(t *testing.T) {
	whole := must.Get(Parse(newDraft().file(t)))
	edges := slices.Clone(whole.Graph.Edges)
	d := must.Get(Join(nil, whole, must.Get(Parse(newDelta(whole).file(t)))))
	defer d.Close()
	if d.Live != 2*draftRows-2 || d.Nodes != 2*draftNodes-1 || d.IsLinked(1) || !d.IsLinked(5) || len(d.Duplicates(5)) != 4 {
		t.Errorf("%d rows and %d nodes, and node 5 has the duplicates %v", d.Live, d.Nodes, d.Duplicates(5))
	}
	if got := d.Graph.Neighbours(2); !slices.Equal(got, []uint32{draftRows + 1}) || !slices.Equal(whole.Graph.Edges, edges) {
		t.Errorf("node 2 has the edges %v, or the file has changed", got)
	}
	for place := range uint32(d.Nodes) {
		node := d.NodeAt(place)
		listed, _ := d.Lists.KeyOf(place)
		if own, _ := d.KeyOf(node); listed != own || d.PlaceOf(node) != place || !bytes.Equal(d.Vectors.Row(int(node)), whole.Vectors.Row(int(node%draftRows))) {
			t.Fatalf("node %d, at place %d, has another's key or codes", node, place)
		}
	}
}

func TestJoinRefusesDamageUnderValidChecksums(t *testing.T) {
	whole := must.Get(Parse(newDraft().file(t)))
	patch := func(skipped uint64, edge uint32) []byte {
		return binary.LittleEndian.AppendUint32(binary.AppendUvarint(nil, skipped), edge)
	}
	for want, damages := range map[string][]func(*draft){
		"not a delta of": {func(d *draft) { d.Parent.Sum++ }},
		"do not fit":     {func(d *draft) { d.Metric-- }, func(d *draft) { d.Degree++ }},
		"do not exist":   {func(d *draft) { d.Gone[0] = draftRows }, func(d *draft) { d.GoneDeletes[0] = draftDeletes }},
		"clipped rows":   {func(d *draft) { d.ClippedRows = []uint32{2 * draftRows} }, func(d *draft) { d.ClippedRows = []uint32{3, 3} }},
		"does not fit":   {func(d *draft) { d.Vectors.Data = d.Vectors.Data[1:] }, func(d *draft) { d.Graph.Edges = nil }},
		"outside itself": {func(d *draft) { d.Graph.Edges[0] = draftRows + draftNodes }, func(d *draft) { d.DuplicateOf[2] = 2 * draftRows }},
		"out of order":   {func(d *draft) { d.Lists = d.Lists[:1] }},
		"patches point outside": {
			func(d *draft) { d.Patches = d.Patches[:len(d.Patches)-1] },
			func(d *draft) { d.Patches = patch(draftRows*draftDegree, 0) },
			func(d *draft) { d.Patches = patch(1<<63, 0) },
			func(d *draft) { d.Patches = patch(0, 2*draftRows) },
		},
	} {
		for _, damage := range damages {
			d := newDelta(whole)
			damage(d)
			_, err := Join(nil, whole, must.Get(Parse(d.file(t))))
			must.Be(t, err, section.ErrCorrupt, want)
		}
	}
}

func TestPatchesTurnAnyListIntoAnyOther(t *testing.T) {
	const nodes, degree = 30, 8
	rng := rand.New(rand.NewPCG(4, 4))
	random := func(node uint32) (list []uint32) {
		for _, other := range rng.Perm(12)[:rng.IntN(degree+1)] {
			list = append(list, node+1+uint32(other))
		}
		return list
	}
	g, p := newDraft().Graph, NewPatcher(arena, 2*nodes)
	g.Degree, g.Edges = degree, make([]uint32, nodes*degree)
	var want [nodes][]uint32
	for node := range uint32(nodes) {
		g.Set(node, random(node))
		want[node] = random(node)
		p.Add(node, g.Places(node), want[node])
	}
	must.OK(t, applyPatches(g.Edges, p.Patches, 2*nodes))
	for node := range uint32(nodes) {
		if got := g.Neighbours(node); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want[node]))) {
			t.Errorf("node %d has %v, want %v", node, got, want[node])
		}
	}
}
