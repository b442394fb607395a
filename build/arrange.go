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
	err := j.each(d.Rows, 256, func() func(int) {
		r, p, words := j.newReader(), new(space.Point), rvq.NewEncoder(&model.Codebook)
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
	slices.SortFunc(rows, func(a, b encoded) int {
		if a.key != b.key {
			return cmp.Compare(a.key, b.key)
		}
		if a.error != b.error {
			return cmp.Compare(a.error, b.error)
		}
		return cmp.Or(bytes.Compare(vector(a), vector(b)), cmp.Compare(a.row, b.row))
	})

	keys, nodes := make([]rvq.Key, 0, d.Rows), make([]uint32, 0, d.Rows)
	var twins, twinOf []uint32
	for i, e := range rows {
		if i > 0 && e.error == rows[i-1].error && bytes.Equal(vector(e), vector(rows[i-1])) {
			twins, twinOf = append(twins, e.row), append(twinOf, uint32(len(nodes)-1))
		} else {
			nodes, keys = append(nodes, e.row), append(keys, e.key)
		}
	}
	if len(nodes) < minNodes {
		return false, nil
	}
	d.Vectors = unsorted
	d.Vectors.Data = allocate[byte](&j.memory, len(unsorted.Data))
	order := append(nodes, twins...)
	for row, old := range order {
		copy(d.Vectors.Row(row), unsorted.Row(int(old)))
		order[row] = j.order[old]
	}
	j.order, d.TwinOf = order, twinOf
	d.WalkOnOriginals = keepsOriginals(&model.Encoder, d.Kind)
	d.Lists = rvq.NewLists(&model.Codebook, model.Encoder.Geometry, keys)
	return true, j.adopt(model, rows)
}

// adopt finishes the model. The build goes on with what a reader would get from its bytes.
func (j *job) adopt(model *snapshot.Model, rows []encoded) error {
	var errs []float32
	for _, i := range pick(len(rows), 1<<15, 4) {
		errs = append(errs, rows[i].error)
	}
	slices.Sort(errs)
	model.MisfitError = 1.25 * errs[len(errs)*999/1000]
	stored, err := model.Marshal()
	if err != nil {
		return err
	}
	if j.data.Model, err = snapshot.ParseModel(stored); err == nil {
		j.data.Derive()
	}
	return err
}
