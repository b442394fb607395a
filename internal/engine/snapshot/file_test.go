package snapshot

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/kernels"
)

const (
	draftDim     = 32 // needs no padding, so the originals can be the walk's vectors
	draftNodes   = 40
	draftRows    = draftNodes + 3
	draftDeletes = 2
	draftDegree  = 4
)

var arena = new(spill.Arena)

// draft is a snapshot that is yet to be written. Write checks nothing, so a draft that has been damaged
// becomes a file with valid checksums.
type draft struct {
	File
	fieldBlob []byte
}

func randomBytes(rng *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rng.Uint32())
	}
	return b
}

func draftFields(row int) ([]byte, error) { return fields.Append(nil, map[string]any{"n": row}) }

// newDraft returns random contents of a sound shape, with every kind of section.
func newDraft() *draft {
	rng := rand.New(rand.NewPCG(1, 2))
	d := &draft{fieldBlob: slices.Concat(must.Get(fields.Build(arena, draftRows, draftFields))...)}
	d.Meta = Meta{Dim: draftDim, Metric: kernels.L1, Kind: space.Uint8, Rows: draftRows, Deletes: draftDeletes, Degree: draftDegree}
	d.Originals = space.Originals{Kind: d.Kind, Data: randomBytes(rng, draftRows*draftDim)}
	for row := range draftRows + draftDeletes {
		d.IDs.Append(arena, strings.Repeat("x", row%12)+strconv.Itoa(row))
		d.Versions = append(d.Versions, Version{Stamp: rng.Int64(), Offset: rng.Int64(), Partition: rng.Int32(), Row: rng.Int32()})
	}
	d.IDs.Index(arena)
	d.States = States{{Patched: Version{Offset: 1}, Entry: 3}, {Doubts: 1, Entry: draftRows}}

	d.Model = must.Get(ParseModel(must.Get(draftModel().Marshal())))
	d.Vectors = space.Vectors{Width: draftDim, Data: randomBytes(rng, draftRows*draftDim)}
	d.DuplicateOf = []uint32{5, 5, draftNodes - 1}
	d.Graph = graph.Graph{Degree: draftDegree}
	for range draftNodes * draftDegree {
		d.Graph.Edges = append(d.Graph.Edges, rng.Uint32N(draftNodes))
	}
	var keys []rvq.Key
	encoder := rvq.NewEncoder(&d.Model.Codebook)
	var p space.Point
	for node := range uint32(draftNodes) {
		d.Vectors.Load(&p, node)
		keys = append(keys, encoder.Encode(p.Codes))
	}
	slices.Sort(keys)
	d.Lists = rvq.NewLists(&d.Model.Codebook, d.Metric, keys)
	return d
}

func (d *draft) file(t *testing.T) []byte {
	t.Helper()
	var buf bytes.Buffer
	d.FieldBlob = [][]byte{d.fieldBlob}
	must.OK(t, d.Write(&buf, arena, func(write func([]byte)) error {
		for piece := range slices.Chunk(d.Originals.Data, 100) {
			write(piece)
		}
		return nil
	}))
	return buf.Bytes()
}

func TestParseReturnsWhatWasWritten(t *testing.T) {
	for name, change := range map[string]func(*draft){
		"codes": func(*draft) {},
		"a walk on the originals": func(d *draft) {
			d.WalkOnOriginals = true
			d.Vectors.Data = d.Originals.Data
		},
		"no model": func(d *draft) {
			d.File = File{Meta: d.Meta, Originals: d.Originals, IDs: d.IDs, Versions: d.Versions}
		},
	} {
		t.Run(name, func(t *testing.T) {
			want := newDraft()
			change(want)
			got, err := Parse(want.file(t))
			must.OK(t, err)
			for row := range draftRows {
				if !bytes.Equal(got.Fields.Row(row), must.Get(draftFields(row))) {
					t.Errorf("row %d has the fields %v", row, got.Fields.Row(row))
				}
			}
			want.FieldBlob, want.Fields, want.Sum, want.Bytes = nil, got.Fields, got.Sum, got.Bytes
			want.Graph.Degree = draftDegree
			if !reflect.DeepEqual(got, &want.File) {
				t.Errorf("got  %+v\nwant %+v", got, &want.File)
			}
		})
	}
}

func TestDuplicatesAndNodesLeadToEachOther(t *testing.T) {
	d := must.Get(Join(nil, must.Get(Parse(newDraft().file(t)))))
	want := map[uint32][]uint32{5: {draftNodes, draftNodes + 1}, draftNodes - 1: {draftNodes + 2}}
	for node := range uint32(draftNodes) {
		var duplicates []uint32
		for _, duplicate := range d.Duplicates(node) {
			duplicates = append(duplicates, duplicate.Row)
		}
		if !slices.Equal(duplicates, want[node]) {
			t.Errorf("node %d has the duplicates %v, want %v", node, duplicates, want[node])
		}
		for _, row := range append(duplicates, node) {
			if got := d.NodeOf(row); got != node {
				t.Errorf("row %d has the node %d, want %d", row, got, node)
			}
		}
	}
}

func TestParseRefusesDamageUnderValidChecksums(t *testing.T) {
	const all = draftRows + draftDeletes
	for want, damages := range map[string]map[string]func(*draft){
		"settings are out of range": {
			"no dimensions":          func(d *draft) { d.Dim = 0 },
			"too many dimensions":    func(d *draft) { d.Dim = space.MaxWidth + 1 },
			"unknown metric":         func(d *draft) { d.Metric = kernels.L1 + 1 },
			"unknown kind":           func(d *draft) { d.Kind = space.Int8 + 1 },
			"negative rows":          func(d *draft) { d.Rows = -1 },
			"negative deletes":       func(d *draft) { d.Deletes = -1 },
			"nothing to borrow from": func(d *draft) { d.Borrowed = 1 },
			"too many rows":          func(d *draft) { d.Rows = 1<<31 - draftDeletes },
		},
		"disagree on the number of rows": {
			"short originals":       func(d *draft) { d.Originals.Data = d.Originals.Data[1:] },
			"a wider kind":          func(d *draft) { d.Kind = space.Float16 },
			"a state past the rows": func(d *draft) { d.States[1].Entry = all },
			"states out of order":   func(d *draft) { slices.Reverse(d.States) },
			"short versions":        func(d *draft) { d.Versions = d.Versions[1:] },
		},
		"id table points outside itself": {
			"short slots":          func(d *draft) { d.IDs.Slots = d.IDs.Slots[1:] },
			"short text":           func(d *draft) { d.IDs.Text = d.IDs.Text[1:] },
			"a long id in a slot":  func(d *draft) { d.IDs.Slots[0] = (maxInline + 1) << inlineLengthShift },
			"no hash":              func(d *draft) { d.IDs.Hash = nil },
			"a full hash":          func(d *draft) { d.IDs.Hash = slices.Repeat([]uint32{1}, all) },
			"a hash past the rows": func(d *draft) { d.IDs.Hash[0] = all + 1 },
		},
		"field index is damaged": {
			"short fields": func(d *draft) { d.fieldBlob = d.fieldBlob[:len(d.fieldBlob)-1] },
		},
		"graph does not fit its rows": {
			"short codes": func(d *draft) { d.Vectors.Data = d.Vectors.Data[1:] },
			"short edges": func(d *draft) { d.Graph.Edges = d.Graph.Edges[1:] },
			"no degree": func(d *draft) {
				d.Degree = 0
				d.Graph.Edges = nil
			},
			"too high a degree": func(d *draft) {
				d.Degree = MaxDegree + 1
				d.Graph.Edges = make([]uint32, draftNodes*d.Degree)
			},
			"only duplicates": func(d *draft) {
				d.DuplicateOf = make([]uint32, draftRows)
				d.Graph.Edges = nil
			},
			"a model of other rows": func(d *draft) {
				d.Model.Encoder.Dim--
				d.Model.Encoder.Shift = d.Model.Encoder.Shift[1:]
				d.Model.Bytes = must.Get(d.Model.Marshal())
			},
		},
		"sketches do not fit its rows": {
			"sketches under L1": func(d *draft) { d.Sketches = make([]byte, sketch.Bytes(draftDim, draftNodes)) },
		},
		"graph points outside itself": {
			"an edge to a duplicate":       func(d *draft) { d.Graph.Edges[7] = draftNodes },
			"the duplicate of a duplicate": func(d *draft) { d.DuplicateOf[2] = draftNodes },
		},
		"lists are out of order": {
			"a missing stage":       func(d *draft) { d.Lists = d.Lists[:1] },
			"an unknown word":       func(d *draft) { d.Lists[1].Word[0] = uint16(d.Model.Codebook.Sizes[1]) },
			"short biases":          func(d *draft) { d.Lists[0].Bias = d.Lists[0].Bias[1:] },
			"an empty list":         func(d *draft) { d.Lists[1].First[1] = 0 },
			"a list past the nodes": func(d *draft) { d.Lists[1].First[len(d.Lists[1].Word)]++ },
		},
		"model": {
			"a short model": func(d *draft) { d.Model.Bytes = d.Model.Bytes[:len(d.Model.Bytes)-1] },
		},
	} {
		for name, damage := range damages {
			t.Run(name, func(t *testing.T) {
				d := newDraft()
				damage(d)
				_, err := Parse(d.file(t))
				must.Be(t, err, section.ErrCorrupt, want)
			})
		}
	}
}

func TestWriteReturnsTheErrorOfItsOriginals(t *testing.T) {
	failure := errors.New("the rows are gone")
	must.Be(t, newDraft().Write(io.Discard, arena, func(func([]byte)) error { return failure }), failure)
}
