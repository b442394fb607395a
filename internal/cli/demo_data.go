package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"strconv"

	"github.com/cairn-search/cairn/arrowio"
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
	close       func()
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
		close: func() {},
	}, nil
}

func (c *demoCommand) fileData(ctx context.Context, console *console, metric index.Metric) (*demoData, error) {
	name := fileName(c.File)
	file, err := openFile(ctx, console, c.File, c.Reading.options())
	if err != nil {
		return nil, err
	}
	first, err := firstVector(file)
	schema := index.Schema{Dim: len(first.Vector), Metric: metric}
	if err == nil {
		err = schema.Check()
	}
	if err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	files := &fileSource{console: console, schema: schema, listed: defaultListed}
	data := &demoData{
		description: fmt.Sprintf("The vectors are from %s. Some are held back as queries.", name),
		schema:      schema,
		share:       func(sent) float64 { return math.Float64frombits(files.share.Load()) },
		close:       func() { _ = file.Close() },
	}
	data.rows = func(_ context.Context, emit func(client.Row) bool) error {
		held := holdout{size: c.Queries, emit: emit, rng: rand.New(rand.NewPCG(1, 1))}
		if schema.CheckRow(first) == nil {
			held.add(first)
		}
		err := files.readFile(file, part{path: c.File}, held.add, func() { files.share.Store(math.Float64bits(shareRead(file))) })
		files.listRefused()
		data.queries = held.finish()
		if err == nil && len(data.queries) == 0 {
			err = errors.New("the demo needs at least two good rows")
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	}
	return data, nil
}

// firstVector reads up to the first row that has a vector, which sets the dimension.
func firstVector(file *arrowio.Reader) (client.Row, error) {
	for {
		row, err := file.Next()
		if errors.Is(err, io.EOF) {
			return row, errors.New("it has no vectors")
		}
		if _, bad := errors.AsType[*arrowio.RowError](err); !bad && (err != nil || len(row.Vector) > 0) {
			return row, err
		}
	}
}

// holdout keeps a uniform sample of a stream of rows, and passes on the others.
type holdout struct {
	size, seen int
	sample     []client.Row
	emit       func(client.Row) bool
	rng        *rand.Rand
}

func (h *holdout) add(row client.Row) bool {
	if row.Kind == index.Delete {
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
