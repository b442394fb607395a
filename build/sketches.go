package build

import (
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/spill"
)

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
