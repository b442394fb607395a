package tail

import (
	"bytes"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/sketch"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/kernels"
)

// The test model is a grid in the first two of three dimensions. A value's code is the value plus
// rvq.Zero. The first stage's words lie along the first axis and the second's along the second, so a
// row's key and its error can be told by eye.
const (
	dim         = 3
	maxKeyError = 30 * 30
)

var gridLines = []int{-120, -80, -40, 0, 40, 80, 120}

func gridModel() *snapshot.Model {
	width := space.Padded(dim)
	m := &snapshot.Model{
		Encoder: space.Encoder{Dim: dim, Width: width, Scale: 1, Gain: 1,
			Shift: make([]float64, dim), Offset: slices.Repeat([]float32{rvq.Zero}, width)},
		Codebook:    rvq.Codebook{Width: width, Sizes: []int{len(gridLines), len(gridLines)}},
		MaxKeyError: maxKeyError,
	}
	for axis := range 2 {
		for _, line := range gridLines {
			word := slices.Repeat([]uint8{rvq.Zero}, width)
			word[axis] = uint8(rvq.Zero + line)
			m.Codebook.Words = append(m.Codebook.Words, word...)
		}
	}
	return m
}

func gridKey(first, second int) rvq.Key { return rvq.Key(first)<<48 | rvq.Key(second)<<32 }

// written is what the model of a tail knows of a row.
type written struct {
	Item
	words     [2]int
	highError bool
	dead      bool
}

// randomRow returns a row near a point of the grid or, now and then, one far above one.
func randomRow(rng *rand.Rand, id int) written {
	w := written{words: [2]int{rng.IntN(len(gridLines)), rng.IntN(len(gridLines))}, highError: rng.IntN(8) == 0}
	w.ID = strconv.Itoa(id)
	w.Vector = []float32{float32(gridLines[w.words[0]] + rng.IntN(7)), float32(gridLines[w.words[1]] - rng.IntN(7)), 0}
	if w.highError {
		w.Vector[2] = 200
	}
	if rng.IntN(2) == 0 {
		w.Fields = must.Get(fields.Append(nil, map[string]any{"n": id}))
	}
	return w
}

// checkRows compares what every tail holds with the rows that were written.
func checkRows(t *testing.T, tail *Tail, want []written) {
	t.Helper()
	if tail.Len() != len(want) || tail.Fields.Len() != len(want) {
		t.Fatalf("%d rows and %d with fields, want %d", tail.Len(), tail.Fields.Len(), len(want))
	}
	live := 0
	v := make([]float32, dim)
	for row, w := range want {
		tail.Originals.Read(v, row)
		dead := tail.Dead.Has(uint32(row))
		if tail.IDs.String(uint32(row)) != w.ID || !slices.Equal(v, w.Vector) || !bytes.Equal(tail.Fields.Row(row), w.Fields) || dead != w.dead {
			t.Fatalf("row %d is %q, %v, fields %v, dead %t; want %+v", row, tail.IDs.String(uint32(row)), v, tail.Fields.Row(row), dead, w)
		}
		if !w.dead {
			live++
		}
	}
	if tail.Live != live {
		t.Fatalf("%d live rows, want %d", tail.Live, live)
	}
}

// checkLists compares the codes, lists and high-error rows of a tail under gridModel with the rows that were written.
func checkLists(t *testing.T, tail *Tail, want []written) {
	t.Helper()
	var highErrors []uint32
	liveHighErrors := 0
	cells := make([][]uint32, len(gridLines))
	for row, w := range want {
		for d, x := range w.Vector {
			if code := tail.Vectors.Row(row)[d]; float32(code) != min(x+rvq.Zero, space.MaxCode) {
				t.Fatalf("row %d has the code %d for %g", row, code, x)
			}
		}
		if tail.IsHighError.Has(uint32(row)) != w.highError {
			t.Fatalf("row %d, %v: want a high error: %t", row, w.Vector, w.highError)
		}
		if !w.highError {
			cells[w.words[0]] = append(cells[w.words[0]], uint32(row))
			continue
		}
		highErrors = append(highErrors, uint32(row))
		if !w.dead {
			liveHighErrors++
		}
	}
	if tail.Vectors.Len() != len(want) || !slices.Equal(tail.HighErrorRows, highErrors) || tail.LiveHighErrorRows != liveHighErrors {
		t.Fatalf("%d codes and the high-error rows %v, %d live; want %d, %v, %d",
			tail.Vectors.Len(), tail.HighErrorRows, tail.LiveHighErrorRows, len(want), highErrors, liveHighErrors)
	}
	// From the origin, a key's score is its squared norm.
	codebook := &gridModel().Codebook
	table := codebook.Table(nil, kernels.L2, slices.Repeat([]int16{rvq.Zero}, codebook.Width))
	for word, cell := range tail.Cells {
		var scores []float32
		for _, row := range cells[word] {
			x, y := gridLines[word], gridLines[want[row].words[1]]
			scores = append(scores, float32(x*x+y*y))
		}
		got := cell.Keys.AppendScores(nil, codebook, table)
		if !slices.Equal(cell.Rows, cells[word]) || !slices.Equal(got, scores) {
			t.Fatalf("cell %d has the rows %v at %v, want %v at %v", word, cell.Rows, got, cells[word], scores)
		}
	}
}

func TestRandomHistoriesAgreeWithAList(t *testing.T) {
	for name, model := range map[string]*snapshot.Model{"no model": nil, "grid": gridModel()} {
		t.Run(name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, 2))
			writer := NewWriter(dim, model, nil, true)
			var want []written
			var earlier []func()
			// check looks at the present tail, and again at the last few, which later changes must have left alone.
			check := func() {
				tail, want := writer.Freeze(), slices.Clone(want)
				earlier = append(earlier[max(0, len(earlier)-2):], func() {
					checkRows(t, tail, want)
					if model != nil {
						checkLists(t, tail, want)
					}
				})
				for _, check := range earlier {
					check()
				}
			}
			ids := 0
			for range 80 {
				var items []Item
				for range []int{0, 1, 63, compactBatch}[rng.IntN(4)] {
					ids++
					w := randomRow(rng, ids)
					want, items = append(want, w), append(items, w.Item)
				}
				writer.Append(items)
				check()

				deathRate := []float64{0, 0.1, 0.5, 1}[rng.IntN(4)]
				for row := range want {
					if !want[row].dead && rng.Float64() < deathRate {
						writer.Kill(uint32(row))
						want[row].dead = true
					}
				}
				check()

				if rng.IntN(3) == 0 {
					writer = must.Get(writer.Compacted())
					want = slices.DeleteFunc(want, func(w written) bool { return w.dead })
					check()
				}
			}
		})
	}
}

func TestOriginalsWidenOnlyAsFarAsNeeded(t *testing.T) {
	writer := NewWriter(dim, nil, nil, true)
	var want []written
	for _, step := range []struct {
		value float32
		kind  space.Kind
	}{{7, space.Uint8}, {-7, space.Int8}, {100, space.Int8}, {200, space.Float16}, {0.5, space.Float16}, {0.1, space.Float32}, {7, space.Float32}} {
		item, before := Item{ID: "a", Vector: []float32{1, step.value, 3}}, writer.Freeze()
		writer.Append([]Item{item})
		checkRows(t, before, want) // readers keep the narrow copy
		want = append(want, written{Item: item})
		tail := writer.Freeze()
		checkRows(t, tail, want)
		if o := tail.Originals; o.Kind != step.kind || len(o.Data) != len(want)*dim*step.kind.Size() {
			t.Fatalf("after %g: %d bytes of %v, want %v", step.value, len(o.Data), o.Kind, step.kind)
		}
	}
}

func TestEachCauseMakesAHighErrorRow(t *testing.T) {
	const clipSlack = 16
	anyError := func(m *snapshot.Model) { m.MaxKeyError = math.MaxFloat32 }
	// The axes are the first two dimensions, so the last code is the length of the third.
	projected := func(m *snapshot.Model) {
		e := &m.Encoder
		e.Projection, e.AxisUnit = slices.Repeat([]uint8{rvq.Zero}, e.Width*e.Width), 1
		e.Projection[0]++
		e.Projection[e.Width+1]++
	}
	sphere := func(m *snapshot.Model) {
		anyError(m)
		m.Encoder.Geometry = kernels.Cosine
		m.Encoder.Radius = 5
	}
	for name, c := range map[string]struct {
		change          func(*snapshot.Model)
		fits, highError []float32
	}{
		"far from its key, under a projection": {projected, []float32{40, 0, 29}, []float32{40, 0, 32}},
		"above the codes":                      {anyError, []float32{0, 0, 127 + clipSlack}, []float32{0, 0, 128 + clipSlack}},
		"below the codes":                      {anyError, []float32{0, 0, -128 - clipSlack}, []float32{0, 0, -129 - clipSlack}},
		"off the sphere":                       {sphere, []float32{3, 4, 0}, []float32{3, 4, 1}},
	} {
		model := gridModel()
		c.change(model)
		w := NewWriter(dim, model, nil, true)
		w.Append([]Item{{Vector: c.fits}, {Vector: c.highError}})
		if tail := w.Freeze(); !slices.Equal(tail.HighErrorRows, []uint32{1}) {
			t.Errorf("%s: the high-error rows are %v, want only row 1", name, tail.HighErrorRows)
		}
	}
}

func TestAGivenKeyIsUsedIfItFits(t *testing.T) {
	v := []float32{19, 0, 0} // a little nearer to the line 0, word 3, than to the line 40, word 4
	w := NewWriter(dim, gridModel(), nil, true)
	w.Append([]Item{
		{Vector: v, Key: gridKey(4, 3), Keyed: true},
		{Vector: v, Key: gridKey(4, 3)},
		{Vector: v, Key: gridKey(4, len(gridLines)), Keyed: true}, // no such word
	})
	for _, tail := range []*Tail{w.Freeze(), must.Get(w.Compacted()).Freeze()} {
		given, computed := tail.Cells[4].Rows, tail.Cells[3].Rows
		if !slices.Equal(given, []uint32{0}) || !slices.Equal(computed, []uint32{1, 2}) {
			t.Errorf("rows %v are under the given word, and %v under the nearest", given, computed)
		}
	}
}

func TestEachTailKeepsTheSketchesOfItsRows(t *testing.T) {
	const width = 128
	rng := rand.New(rand.NewPCG(3, 3))
	model := &snapshot.Model{
		Encoder:  space.Encoder{Dim: width, Width: width, Scale: 1, Gain: 1, Shift: make([]float64, width), Offset: make([]float32, width)},
		Codebook: rvq.Codebook{Width: width, Sizes: []int{2, 1}, Words: slices.Repeat([]uint8{100, 130, 128}, width)},
	}
	w, size := NewWriter(width, model, nil, true), sketch.Bytes(width, 1)
	var tails []*Tail
	for range 40 {
		for range rng.IntN(12) {
			item := Item{Key: gridKey(rng.IntN(2), 0), Keyed: true}
			for range width {
				item.Vector = append(item.Vector, float32(rng.IntN(256)))
			}
			w.Append([]Item{item})
		}
		tails = append(tails, w.Freeze())
	}
	var q sketch.Query
	q.Set(slices.Repeat([]int16{3, 200}, width/2))
	scores := func(blocks []byte, rows int) []float32 {
		out := make([]float32, len(blocks)/size*sketch.Block)
		q.Score(out, blocks)
		return out[:rows]
	}
	for i, tail := range tails {
		for word, cell := range tail.Cells {
			got, want := []byte(nil), make([]byte, sketch.Bytes(width, len(cell.Rows)))
			for place, row := range cell.Rows {
				sketch.NewWriter(&model.Codebook).Write(want, place, tail.Vectors.Row(int(row)), uint16(word))
			}
			for _, block := range cell.Blocks {
				got = append(got, tail.Sketches[int(block)*size:][:size]...)
			}
			if !slices.Equal(scores(append(got, cell.Open...), len(cell.Rows)), scores(want, len(cell.Rows))) {
				t.Fatalf("tail %d has other sketches in cell %d than its %d rows give", i, word, len(cell.Rows))
			}
		}
	}
}

func TestRowsOutliveTheArrayThatTheyMoveFrom(t *testing.T) {
	const wide, rows = 4096, 4 * spill.SmallBytes / 4096
	w, want := NewWriter(wide, nil, spill.NewBudget(8*spill.SmallBytes, t.TempDir()), true), slices.Repeat([]float32{7}, wide)
	w.Append(slices.Repeat([]Item{{Vector: want}}, rows))
	before := w.Freeze()
	w.Append([]Item{{Vector: slices.Repeat([]float32{0.1}, wide)}})
	after, got := w.Freeze(), make([]float32, wide)
	for _, tail := range []*Tail{before, after} {
		runtime.GC()
		tail.Read(got, rows-1)
		if !slices.Equal(got, want) {
			t.Errorf("%v originals start with %g", tail.Originals.Kind, got[0])
		}
	}
}
