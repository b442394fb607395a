package build

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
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

func (j *job) freeEncoded(e *encodedRows) {
	free(&j.memory, e.vectors.Data)
	free(&j.memory, e.rows)
}

// encode encodes the rows in j.order, and sorts them.
func (j *job) encode(model *snapshot.Model) (*encodedRows, error) {
	e := &encodedRows{allocate[encoded](&j.memory, len(j.order)), model.Encoder.Vectors()}
	e.vectors.Data = allocate[byte](&j.memory, len(j.order)*e.vectors.Stride())
	err := j.each(len(j.order), encodeStep, func() func(int) {
		r := j.newReader()
		p := new(space.Point)
		words := rvq.NewEncoder(&model.Codebook)
		return func(row int) {
			v := r.vector(row)
			squaredNorm := kernels.SquaredNorm(v)
			model.Encoder.Row(p, v, squaredNorm)
			e.vectors.Store(row, p)
			key := words.Encode(p.Codes)
			e.rows[row] = encoded{key, words.Leftover(), uint32(row), !model.Encoder.Float && p.Clipped(), !model.Encoder.Holds(squaredNorm)}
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
	nodes []uint32
	keys  []rvq.Key // of nodes
	twins []snapshot.Twin
}

// number puts rows in key order, which makes each inverted list a range and puts near rows near in memory.
// The first node gets the number first.
//
// Rows with equal walk vectors become twins of one node: as nodes they would fill each other's lists
// and trap the walk. Known gives the vectors of nodes that there are already.
func (e *encodedRows) number(first uint32, known map[string]uint32) (n numbering) {
	for i, row := range e.rows {
		node, isTwin := known[string(e.vector(row))]
		if !isTwin && i > 0 && row.error == e.rows[i-1].error && bytes.Equal(e.vector(row), e.vector(e.rows[i-1])) {
			node, isTwin = first+uint32(len(n.nodes)-1), true
		}
		if isTwin {
			n.twins = append(n.twins, snapshot.Twin{Node: node, Row: row.row})
		} else {
			n.nodes, n.keys = append(n.nodes, row.row), append(n.keys, row.key)
		}
	}
	return n
}

// lay makes a file's walk, but for its graph, of rows that have vectors and are in j.order. It puts j.order
// in the file's order too.
func (j *job) lay(model *snapshot.Model, n numbering, vectors space.Vectors) (walk snapshot.Walk, twinOf []uint32) {
	slices.SortStableFunc(n.twins, func(a, b snapshot.Twin) int { return cmp.Compare(a.Node, b.Node) })
	// This starts as each row's number from before, and is turned into its number in the table.
	order := slices.Clone(n.nodes)
	for _, twin := range n.twins {
		order, twinOf = append(order, twin.Row), append(twinOf, twin.Node)
	}
	walk = snapshot.Walk{Model: model, Vectors: vectors, Lists: rvq.NewLists(&model.Codebook, model.Encoder.Geometry, n.keys)}
	walk.Vectors.Data = allocate[byte](&j.memory, len(order)*vectors.Stride())
	for row, old := range order {
		copy(walk.Vectors.Row(row), vectors.Row(int(old)))
		order[row] = j.order[old]
	}
	j.order = order
	return walk, twinOf
}

// arrange encodes and numbers the rows. It reports false, and changes nothing, if too few are distinct.
func (j *job) arrange(model *snapshot.Model) (bool, error) {
	e, err := j.encode(model)
	defer j.freeEncoded(e)
	if err != nil {
		return false, err
	}
	n := e.number(0, nil)
	if len(n.nodes) < minNodes {
		return false, nil
	}
	j.data.Walk, j.twinOf = j.lay(model, n, e.vectors)
	j.data.WalkOnOriginals = model.Encoder.KeepsOriginals(j.data.Kind)
	return true, j.adopt(model, e.rows)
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

// adopt finishes the model. The build goes on with what a reader would get from its bytes.
func (j *job) adopt(model *snapshot.Model, rows []encoded) error {
	model.MisfitError = misfitError(rows)
	stored, err := model.Marshal()
	if err != nil {
		return err
	}
	if j.data.Model, err = snapshot.ParseModel(stored); err != nil {
		return err
	}
	j.data.Derive(j.twinOf)
	return nil
}
