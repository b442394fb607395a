package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"strconv"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
)

// demoData is what the demo loads and asks. The queries are known once the rows have been read.
type demoData struct {
	description string
	generated   bool
	schema      index.Schema
	rows        source
	queries     [][]float32
	share       func(sent) float64
}

func (c *demoCommand) data(ctx context.Context, console *console) (*demoData, error) {
	metric, err := index.ParseMetric(c.Metric)
	if err != nil {
		return nil, err
	}
	if c.File != "" {
		return c.fileData(ctx, console, metric)
	}
	vectors := synth.New(c.Dim, 1)
	return &demoData{
		description: "These are generated vectors, not real data. To use your own: cairn demo FILE",
		generated:   true,
		schema:      index.Schema{Dim: c.Dim, Metric: metric},
		queries:     vectors.Take(c.Queries),
		rows: func(_ context.Context, emit func(client.Row) bool) error {
			for i := 0; i < c.Rows && emit(client.Row{ID: strconv.Itoa(i), Vector: vectors.Next()}); i++ {
			}
			return nil
		},
		share: func(total sent) float64 { return float64(total.Rows) / float64(c.Rows) },
	}, nil
}

func (c *demoCommand) fileData(ctx context.Context, console *console, metric index.Metric) (*demoData, error) {
	files, err := newFileSource(console, []string{c.File}, c.Reading.options(), defaultListed)
	if err != nil {
		return nil, err
	}
	files.schema.Metric = metric
	var readErr error
	next, stop := iter.Pull(func(yield func(client.Row) bool) { readErr = files.each(ctx, yield) })
	row, ok := next()
	for ok && row.Vector == nil { // the first vector gives the dimension
		row, ok = next()
	}
	if !ok {
		return nil, cmp.Or(readErr, fmt.Errorf("%s has no vectors", fileName(c.File)))
	}
	data := &demoData{
		description: fmt.Sprintf("The vectors are from %s. Some are held back as queries.", fileName(c.File)),
		schema:      files.schema,
		share:       files.shareDone,
	}
	data.rows = func(_ context.Context, emit func(client.Row) bool) error {
		defer stop()
		held := holdout{size: c.Queries, emit: emit, rng: rand.New(rand.NewPCG(1, 1))}
		for ok && held.add(row) {
			row, ok = next()
		}
		data.queries = held.finish()
		if readErr == nil && len(data.queries) == 0 {
			return errors.New("the demo needs at least two good rows")
		}
		return readErr
	}
	return data, nil
}

// holdout keeps a uniform sample of a stream of rows, and passes on the others.
type holdout struct {
	size, seen int
	sample     []client.Row
	emit       func(client.Row) bool
	rng        *rand.Rand
}

func (h *holdout) add(row client.Row) bool {
	if row.Kind != index.Put || row.NoVector {
		return h.emit(row)
	}
	h.seen++
	if len(h.sample) < h.size {
		h.sample = append(h.sample, row)
		return true
	}
	if i := h.rng.IntN(h.seen); i < h.size {
		row, h.sample[i] = h.sample[i], row
	}
	return h.emit(row)
}

// finish returns the sample's vectors. A short stream keeps most of its rows.
func (h *holdout) finish() (vectors [][]float32) {
	h.rng.Shuffle(len(h.sample), func(i, j int) { h.sample[i], h.sample[j] = h.sample[j], h.sample[i] })
	for i, row := range h.sample {
		if i < max(h.seen/10, 1) && h.seen > 1 {
			vectors = append(vectors, row.Vector)
		} else {
			h.emit(row)
		}
	}
	return vectors
}
