package build

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
)

// encoded is a row with its RVQ key, and its squared distance from that key.
type encoded struct {
	key   rvq.Key
	error float32
	row   uint32
	// clipped says that the walk misplaces the row, and unheld that it cannot rank the row at all.
	clipped, unheld bool
}

// encodedRows is rows in the order of their keys, with their walk vectors in the order that they had before.
type encodedRows struct {
	rows    []encoded
	vectors space.Vectors
}

func (e *encodedRows) vector(row encoded) []byte { return e.vectors.Row(int(row.row)) }

// encode encodes the rows in j.order, and sorts them.
func (j *job) encode(model *snapshot.Model) (*encodedRows, error) {
	e := &encodedRows{spill.Make[encoded](j.arena, len(j.order)), model.Encoder.Vectors()}
	e.vectors.Data = spill.Make[byte](j.arena, len(j.order)*e.vectors.Stride())
	err := j.each(len(j.order), encodeStep, func() func(int) {
		r := j.newReader()
		p := new(space.Point)
		words := rvq.NewEncoder(&model.Codebook)
		return func(row int) {
			v := r.vector(row)
			squaredNorm := model.Encoder.RowNorm(v)
			model.Encoder.Row(p, v, squaredNorm)
			e.vectors.Store(row, p)
			key := words.Encode(p.Listed)
			e.rows[row] = encoded{key, words.Leftover(), uint32(row), !model.Encoder.Float && model.Encoder.Clipped(p), !model.Encoder.Holds(squaredNorm)}
		}
	})
	// Equal vectors have equal keys and errors, so ordering by vector next puts twins side by side.
	slices.SortFunc(e.rows, func(a, b encoded) int {
		if a.key != b.key {
			return cmp.Compare(a.key, b.key)
		}
		if a.error != b.error {
			return cmp.Compare(a.error, b.error)
		}
		return cmp.Or(bytes.Compare(e.vector(a), e.vector(b)), cmp.Compare(a.row, b.row))
	})
	return e, err
}

// numbering is the order of a file's rows, each by its number from before.
type numbering struct {
	arena *spill.Arena
	nodes []uint32
	keys  []rvq.Key // of nodes
	twins []snapshot.Twin
}

func (n *numbering) addNode(row uint32, key rvq.Key) {
	n.nodes, n.keys = spill.Append(n.arena, n.nodes, row), spill.Append(n.arena, n.keys, key)
}

func (n *numbering) addTwin(row, node uint32) {
	n.twins = spill.Append(n.arena, n.twins, snapshot.Twin{Node: node, Row: row})
}

// number puts rows in key order, which makes each inverted list a range and puts near rows near in memory.
// The first node gets the number first.
//
// Rows with equal walk vectors become twins of one node: as nodes they would fill each other's lists
// and trap the walk. Known finds the node that has a vector already, if there is one.
func (e *encodedRows) number(a *spill.Arena, first uint32, known func(vector []byte) (uint32, bool)) numbering {
	n := numbering{arena: a}
	for i, row := range e.rows {
		node, isTwin := known(e.vector(row))
		if !isTwin && i > 0 && row.error == e.rows[i-1].error && bytes.Equal(e.vector(row), e.vector(e.rows[i-1])) {
			node, isTwin = first+uint32(len(n.nodes)-1), true
		}
		if isTwin {
			n.addTwin(row.row, node)
		} else {
			n.addNode(row.row, row.key)
		}
	}
	return n
}

// lay makes a file's walk, but for its graph, of rows that have vectors and are in j.order. It puts j.order
// in the file's order too, and has reorder do so for the vectors. It uses n up.
func (j *job) lay(model *snapshot.Model, n numbering, vectors space.Vectors, reorder func(*space.Vectors, []uint32)) (walk snapshot.Walk, twinOf []uint32, err error) {
	slices.SortStableFunc(n.twins, func(a, b snapshot.Twin) int { return cmp.Compare(a.Node, b.Node) })
	// This starts as each row's number from before, and is turned into its number in the table.
	order := n.nodes
	for _, twin := range n.twins {
		order, twinOf = spill.Append(j.arena, order, twin.Row), spill.Append(j.arena, twinOf, twin.Node)
	}
	walk = snapshot.Walk{Model: model, Vectors: vectors, Lists: rvq.NewLists(&model.Codebook, model.Encoder.Geometry, n.keys)}
	defer spill.Free(j.arena, n.keys)
	spill.Free(j.arena, n.twins)
	reorder(&walk.Vectors, order)
	for row, old := range order {
		order[row] = j.order[old]
	}
	j.order = order
	err = j.addSketches(&walk, n.keys)
	return walk, twinOf, err
}

// gather replaces v by a copy of the rows that order lists.
func (j *job) gather(v *space.Vectors, order []uint32) {
	from := *v
	v.Data = spill.Make[byte](j.arena, len(order)*v.Stride())
	for row, old := range order {
		copy(v.Row(row), from.Row(int(old)))
	}
}

// permute is gather for an order that lists every row. It works in place, a cycle at a time, since the codes are
// a build's largest array.
func (j *job) permute(v *space.Vectors, order []uint32) {
	done, held := bitset.New(len(order)), make([]byte, v.Stride())
	for first := range uint32(len(order)) {
		if done.Has(first) {
			continue
		}
		copy(held, v.Row(int(first)))
		row := first
		for ; order[row] != first; row = order[row] {
			copy(v.Row(int(row)), v.Row(int(order[row])))
			done.Add(row)
		}
		copy(v.Row(int(row)), held)
		done.Add(row)
	}
}

// arrange encodes and numbers the rows. It reports false, and changes nothing, if too few are distinct.
func (j *job) arrange(model *snapshot.Model) (bool, error) {
	e, err := j.encode(model)
	defer spill.Free(j.arena, e.rows)
	if err != nil {
		return false, err
	}
	n := e.number(j.arena, 0, func([]byte) (uint32, bool) { return 0, false })
	if len(n.nodes) < minNodes {
		return false, nil
	}
	if j.data.Walk, j.twinOf, err = j.lay(model, n, e.vectors, j.permute); err != nil {
		return false, err
	}
	j.data.WalkOnOriginals = model.Encoder.KeepsOriginals(j.data.Kind)
	model.MisfitError = misfitError(e.rows)
	stored, err := model.Marshal()
	if err != nil {
		return false, err
	}
	// The build goes on with the model that a reader would get from its bytes.
	if j.data.Model, err = snapshot.ParseModel(stored); err != nil {
		return false, err
	}
	j.data.Derive(j.twinOf)
	return true, nil
}

// A later row is a misfit if its quantisation error is well above that of nearly all the snapshot's rows.
// Every search scans the misfits, so a lower bound costs time. A higher one costs recall: it leaves rows
// in lists whose keys say little about where they are.
const (
	// misfitPerMille is the quantile that stands for "nearly all". The largest error would let one wild
	// row set the bound.
	misfitPerMille = 999
	// misfitMargin allows for new rows fitting a little worse than those that trained the words.
	misfitMargin = 1.25
	// misfitSampleRows is enough to leave about 30 errors above the quantile.
	misfitSampleRows = 1 << 15
)

// misfitError returns the model's MisfitError.
func misfitError(rows []encoded) float32 {
	var errs []float32
	for _, i := range pick(len(rows), misfitSampleRows, misfitSeed) {
		errs = append(errs, rows[i].error)
	}
	slices.Sort(errs)
	return misfitMargin * errs[len(errs)*misfitPerMille/1000]
}
