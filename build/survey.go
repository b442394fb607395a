package build

import (
	"fmt"
	"math"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// survey is what one pass over the rows tells.
type survey struct {
	shortest, longest float64 // norms
	sample            [][]float32
}

// sampleValues bounds the memory of the sample, and sampleRows its length.
const (
	sampleValues = 4 << 20
	sampleRows   = 16384
)

// survey checks and numbers the rows, chooses the type of the originals, and takes a sample.
func (j *job) survey() (*survey, error) {
	if j.table.Len() > simd.MaxRows {
		return nil, fmt.Errorf("%d rows: the limit for one snapshot is %d, so use more shards", j.table.Len(), simd.MaxRows)
	}
	j.order = make([]uint32, 0, j.table.Len())
	for i := range j.table.Len() {
		switch r := j.table.Row(i); {
		case !r.Deleted:
			j.order = append(j.order, uint32(i))
		case j.opts.ForgetDeletesBefore == 0 || r.Version.Stamp >= j.opts.ForgetDeletesBefore:
			j.deleted = append(j.deleted, uint32(i))
		}
	}
	j.data.Rows, j.data.Deletes = len(j.order), len(j.deleted)

	s := &survey{shortest: math.Inf(1)}
	var mu sync.Mutex
	var misses space.Misses
	err := j.ranges(len(j.order), 1024, func() func(int, int) error {
		r, own := j.newReader(), space.Misses(0)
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
			s.shortest, s.longest, misses = min(s.shortest, shortest), max(s.longest, longest), misses|own
			return nil
		}
	})
	if err != nil {
		return nil, err
	}
	if !j.opts.Raw {
		j.data.Kind = misses.Narrowest()
	}
	r := j.newReader()
	for _, row := range pick(len(j.order), max(minNodes, min(sampleRows, sampleValues/j.schema.Dim)), 1) {
		s.sample = append(s.sample, append([]float32(nil), r.vector(row)...))
	}
	return s, nil
}
