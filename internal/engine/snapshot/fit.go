package snapshot

import (
	"math"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// Fit sums up how far some rows lie from their keys.
type Fit struct{ rows, logs float64 }

// Add takes a row's RVQ error into account.
func (f *Fit) Add(err float32) {
	f.rows++
	f.logs += math.Log(float64(err) + 1)
}

// Error returns the geometric mean, which a few wild rows do not move.
func (f Fit) Error() float64 { return math.Exp(f.logs / max(f.rows, 1)) }

// fitRows puts the error of a snapshot's Fit within about 2%, and takes about a millisecond.
const fitRows = 2048

// KeyOf returns a node's key and its whole bias.
func (d *Data) KeyOf(node uint32) (rvq.Key, float32) {
	file, node := d.Locate(node)
	return file.Lists.KeyOf(node)
}

// measureFit samples the nodes. It is done once, and only if there is a tail to compare.
func (d *Data) measureFit() (fit Fit) {
	encoder, n := rvq.NewEncoder(&d.Model.Codebook), min(fitRows, d.Nodes)
	var p space.Point
	v := make([]float32, d.Dim)
	for i := range n {
		node := d.NodeAt(uint32(i * d.Nodes / n))
		if d.Vectors.Float { // the walk has no codes
			file, row := d.LocateOriginal(node)
			file.ReadOriginal(v, row)
			d.Model.Encoder.Row(&p, v, kernels.SquaredNorm(v))
		} else {
			d.Vectors.LoadCodes(&p, node)
		}
		key, _ := d.KeyOf(node)
		fit.Add(encoder.Error(p.Codes, key))
	}
	return fit
}
