package build

import (
	"fmt"
	"math"
	"sync"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

// rowStats is what one pass over the rows tells.
type rowStats struct {
	shortest, longest float64 // norms
	sample            [][]float32
}

const (
	// The sample sets the range of the codes, so a larger one leaves fewer rows to be clipped.
	// sampleValues bounds its memory, and sampleRows its length.
	sampleValues = 4 << 20
	sampleRows   = 16384
	// readStep is larger than encodeStep because a row costs less here, and each run takes a lock.
	readStep = 1024
)

// readRows checks and numbers the rows, chooses the type of the originals, and takes a sample.
func (j *job) readRows() (*rowStats, error) {
	if j.table.Len() > simd.MaxRows {
		return nil, fmt.Errorf("%d rows: the limit for one snapshot is %d, so use more shards", j.table.Len(), simd.MaxRows)
	}
	j.order, j.bare = spill.Make[uint32](j.arena, j.table.Len())[:0], nil
	for i := range j.table.Len() {
		r := j.table.Row(i)
		switch {
		case r.Kind == index.Put && r.NoVector:
			j.bare = spill.Append(j.arena, j.bare, uint32(i))
		case r.Kind == index.Put:
			j.order = append(j.order, uint32(i))
		case r.Kind != index.Delete:
			return nil, fmt.Errorf("row %q is neither a put nor a delete: apply it to an index, and build that index's table", r.ID)
		case j.opts.remembers(r):
			j.deleted = spill.Append(j.arena, j.deleted, uint32(i))
		}
	}
	j.data.Rows, j.data.Live = len(j.order), len(j.order)
	j.data.Deletes = len(j.deleted)

	s := &rowStats{shortest: math.Inf(1)}
	var mu sync.Mutex
	var lossy space.LossyKinds
	err := j.ranges(len(j.order), readStep, func() func(int, int) error {
		r := j.newReader()
		var own space.LossyKinds
		return func(low, high int) error {
			shortest, longest := math.Inf(1), 0.0
			for row := low; row < high; row++ {
				v := r.vector(row)
				if err := j.schema.CheckVector(v); err != nil {
					return fmt.Errorf("row %q: %w", j.table.Row(int(j.order[row])).ID, err)
				}
				own.Add(v)
				norm := math.Sqrt(kernels.SquaredNorm(v))
				shortest, longest = min(shortest, norm), max(longest, norm)
			}
			mu.Lock()
			defer mu.Unlock()
			s.shortest = min(s.shortest, shortest)
			s.longest = max(s.longest, longest)
			lossy |= own
			return nil
		}
	})
	if err != nil {
		return nil, err
	}
	if !j.opts.Raw {
		j.data.Kind = lossy.Narrowest()
	}
	s.sample = j.sample()
	return s, nil
}

func sampleSize(dim int) int { return max(minNodes, min(sampleRows, sampleValues/dim)) }

func (j *job) sample() (vectors [][]float32) {
	r := j.newReader()
	for _, row := range pick(len(j.order), sampleSize(j.schema.Dim), sampleSeed) {
		vectors = append(vectors, append([]float32(nil), r.vector(row)...))
	}
	return vectors
}
