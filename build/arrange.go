package build

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
)

// encoded is a row with its RVQ key, and its squared distance from that key.
type encoded struct {
	key   rvq.Key
	error float32
	row   uint32
	// clipped says that the row lies outside the codes' range, and unrankable that its codes mean nothing.
	clipped, unrankable bool
}

// encodedRows is rows in the order of their keys, with their walk vectors in the order that they had before.
type encodedRows struct {
	rows    []encoded
	vectors space.Vectors
}

func (e *encodedRows) vector(row encoded) []byte { return e.vectors.Row(int(row.row)) }

// encode encodes the first n rows in j.order, and sorts them. The vectors have room for the others.
func (j *job) encode(model *snapshot.Model, n int) (*encodedRows, error) {
	e := &encodedRows{spill.Make[encoded](j.arena, n), model.Encoder.Vectors()}
	e.vectors.Data = spill.Make[byte](j.arena, len(j.order)*e.vectors.Stride())
	err := j.each(n, encodeStep, func() func(int) {
		r := j.newReader()
		p := new(space.Point)
		words := rvq.NewEncoder(&model.Codebook)
		return func(row int) {
			v := r.vector(row)
			squaredNorm := model.Encoder.RowNorm(v)
			model.Encoder.Row(p, v, squaredNorm)
			e.vectors.Store(row, p)
			key := words.Encode(p.Listed)
			e.rows[row] = encoded{key, words.LastError(), uint32(row), !model.Encoder.Float && model.Encoder.Clipped(p), !model.Encoder.CanRank(squaredNorm)}
		}
	})
	// Equal vectors have equal keys and errors, so ordering by vector next puts duplicates side by side.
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

// numbering is the order of a file's rows: the nodes, and then their duplicates. It names rows by their places in job.order.
type numbering struct {
	arena      *spill.Arena
	nodes      []uint32
	keys       []rvq.Key // of nodes
	duplicates []snapshot.Duplicate
	// borrowers are duplicates that go last, since their vectors need not be stored.
	borrowers []snapshot.Duplicate
}

func (n *numbering) addNode(row uint32, key rvq.Key) {
	n.nodes, n.keys = spill.Append(n.arena, n.nodes, row), spill.Append(n.arena, n.keys, key)
}

func (n *numbering) addDuplicate(row, node uint32) {
	n.duplicates = spill.Append(n.arena, n.duplicates, snapshot.Duplicate{Node: node, Row: row})
}

// number puts rows in key order, which makes each inverted list a range and puts near rows near in memory.
// The first node gets the number first.
//
// Rows with equal walk vectors become duplicates of one node: as nodes they would fill each other's lists
// and trap the walk. Known finds the node that has a vector already, if there is one.
func (e *encodedRows) number(a *spill.Arena, first uint32, known func(vector []byte) (uint32, bool)) numbering {
	n := numbering{arena: a}
	for i, row := range e.rows {
		node, isDuplicate := known(e.vector(row))
		if !isDuplicate && i > 0 && row.error == e.rows[i-1].error && bytes.Equal(e.vector(row), e.vector(e.rows[i-1])) {
			node, isDuplicate = first+uint32(len(n.nodes)-1), true
		}
		if isDuplicate {
			n.addDuplicate(row.row, node)
		} else {
			n.addNode(row.row, row.key)
		}
	}
	return n
}

// layOut puts j.order and the rows' vectors in the order that n gives, the latter by calling reorder. It returns the
// file's vectors, lists and sketches, without a graph. It frees n.
func (j *job) layOut(model *snapshot.Model, n numbering, vectors space.Vectors, reorder func(*space.Vectors, []uint32)) (walk snapshot.Walk, duplicateOf []uint32, err error) {
	slices.SortStableFunc(n.duplicates, func(a, b snapshot.Duplicate) int { return cmp.Compare(a.Node, b.Node) })
	// This starts as each row's number from before, and is turned into its number in the table.
	order := n.nodes
	n.duplicates = spill.Append(j.arena, n.duplicates, n.borrowers...)
	for _, duplicate := range n.duplicates {
		order, duplicateOf = spill.Append(j.arena, order, duplicate.Row), spill.Append(j.arena, duplicateOf, duplicate.Node)
	}
	walk = snapshot.Walk{Model: model, Vectors: vectors, Lists: rvq.NewLists(&model.Codebook, model.Encoder.Geometry, n.keys)}
	defer spill.Free(j.arena, n.keys)
	spill.Free(j.arena, n.duplicates)
	reorder(&walk.Vectors, order)
	for row, old := range order {
		order[row] = j.order[old]
	}
	j.order = order
	err = j.addSketches(&walk, n.keys)
	return walk, duplicateOf, err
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
	e, err := j.encode(model, len(j.order))
	defer spill.Free(j.arena, e.rows)
	if err != nil {
		return false, err
	}
	n := e.number(j.arena, 0, func([]byte) (uint32, bool) { return 0, false })
	if len(n.nodes) < minNodes {
		return false, nil
	}
	if j.data.Walk, j.duplicateOf, err = j.layOut(model, n, e.vectors, j.permute); err != nil {
		return false, err
	}
	j.data.WalkOnOriginals = model.Encoder.KeepsOriginals(j.data.Kind)
	model.MaxKeyError = maxKeyError(e.rows)
	stored, err := model.Marshal()
	if err != nil {
		return false, err
	}
	// The build goes on with the model that a reader would get from its bytes.
	if j.data.Model, err = snapshot.ParseModel(stored); err != nil {
		return false, err
	}
	j.data.Derive(j.duplicateOf)
	return true, nil
}

// A later row has a high error if it is much farther from its key than nearly all the snapshot's rows are.
// Every search scans such rows, so a lower bound costs time. A higher one costs recall: it leaves rows
// in lists whose keys say little about where they are.
const (
	// keyErrorPerMille is the quantile that stands for "nearly all". The largest error would let one wild
	// row set the bound.
	keyErrorPerMille = 999
	// keyErrorMargin allows for new rows fitting a little worse than those that trained the words.
	keyErrorMargin = 1.25
	// keyErrorRows is enough to leave about 30 errors above the quantile.
	keyErrorRows = 1 << 15
)

// maxKeyError returns the model's MaxKeyError.
func maxKeyError(rows []encoded) float32 {
	var errs []float32
	for _, i := range pick(len(rows), keyErrorRows, keyErrorSeed) {
		errs = append(errs, rows[i].error)
	}
	slices.Sort(errs)
	return keyErrorMargin * errs[len(errs)*keyErrorPerMille/1000]
}

// addSketches gives a file's walk the sketches of its nodes, whose keys these are.
func (j *job) addSketches(walk *snapshot.Walk, keys []rvq.Key) error {
	if !sketch.Suits(&walk.Model.Encoder) {
		return nil
	}
	walk.Sketches = spill.Make[byte](j.arena, sketch.Bytes(walk.Vectors.Width, len(keys)))
	return j.each(len(keys), encodeStep, func() func(int) {
		w := sketch.NewWriter(&walk.Model.Codebook)
		var codes []uint8
		return func(node int) {
			w.Write(walk.Sketches, node, walk.Vectors.Codes(&codes, uint32(node)), keys[node].Word(0))
		}
	})
}
