package build

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
)

// encoded is a row with its RVQ key, and its squared distance from that key.
type encoded struct {
	key   rvq.Key
	error float32
	row   uint32
}

// arrange encodes the rows and numbers them in key order, which makes each inverted list a range and
// puts near rows near in memory. It reports false, and changes nothing, if too few rows are distinct.
//
// Rows with equal walk vectors become twins of one node: as nodes they would fill each other's lists
// and trap the walk.
func (j *job) arrange(model *snapshot.Model) (bool, error) {
	d := &j.data
	unsorted := model.Encoder.Vectors()
	unsorted.Data = allocate[byte](&j.memory, d.Rows*unsorted.Stride())
	rows := allocate[encoded](&j.memory, d.Rows)
	defer free(&j.memory, unsorted.Data)
	defer free(&j.memory, rows)
	err := j.each(d.Rows, encodeStep, func() func(int) {
		r := j.newReader()
		p := new(space.Point)
		words := rvq.NewEncoder(&model.Codebook)
		return func(row int) {
			r.encode(&model.Encoder, p, row)
			unsorted.Store(row, p)
			key := words.Encode(p.Codes)
			rows[row] = encoded{key, words.Leftover(), uint32(row)}
		}
	})
	if err != nil {
		return false, err
	}
	vector := func(e encoded) []byte { return unsorted.Row(int(e.row)) }
	// Equal vectors have equal keys and errors, so ordering by vector next puts twins side by side.
	slices.SortFunc(rows, func(a, b encoded) int {
		if a.key != b.key {
			return cmp.Compare(a.key, b.key)
		}
		if a.error != b.error {
			return cmp.Compare(a.error, b.error)
		}
		return cmp.Or(bytes.Compare(vector(a), vector(b)), cmp.Compare(a.row, b.row))
	})

	keys := make([]rvq.Key, 0, d.Rows)
	nodes := make([]uint32, 0, d.Rows)
	var twins, twinOf []uint32
	for i, e := range rows {
		if i > 0 && e.error == rows[i-1].error && bytes.Equal(vector(e), vector(rows[i-1])) {
			twins = append(twins, e.row)
			twinOf = append(twinOf, uint32(len(nodes)-1))
		} else {
			nodes = append(nodes, e.row)
			keys = append(keys, e.key)
		}
	}
	if len(nodes) < minNodes {
		return false, nil
	}
	d.Vectors = unsorted
	d.Vectors.Data = allocate[byte](&j.memory, len(unsorted.Data))
	// This starts as each row's old number in the snapshot, and is turned into its number in the table.
	order := append(nodes, twins...)
	for row, old := range order {
		copy(d.Vectors.Row(row), unsorted.Row(int(old)))
		order[row] = j.order[old]
	}
	j.order = order
	d.TwinOf = twinOf
	d.WalkOnOriginals = keepsOriginals(&model.Encoder, d.Kind)
	d.Lists = rvq.NewLists(&model.Codebook, model.Encoder.Geometry, keys)
	return true, j.adopt(model, rows)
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
	j.data.Derive()
	return nil
}
