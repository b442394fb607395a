package build

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/synth"
)

func numbered(vectors [][]float32) (rows index.Rows) {
	for i, v := range vectors {
		rows = append(rows, index.Row{ID: strconv.Itoa(i), Vector: v})
	}
	return rows
}

func mapped(vectors [][]float32, f func(row int, x float32) float32) [][]float32 {
	for row, v := range vectors {
		for d, x := range v {
			v[d] = f(row, x)
		}
	}
	return vectors
}

func write(t *testing.T, m index.Metric, rows index.Rows, opts Options) ([]byte, *index.Index, index.Info) {
	t.Helper()
	var buf bytes.Buffer
	schema := index.Schema{Dim: len(rows[0].Vector), Metric: m}
	if err := Write(t.Context(), &buf, schema, rows, opts); err != nil {
		t.Fatal(err)
	}
	s, err := index.Load(buf.Bytes())
	if err != nil {
		t.Fatal(err)
	}
	x, err := index.New(schema, s)
	if err != nil {
		t.Fatal(err)
	}
	return buf.Bytes(), x, s.Info()
}

// recall judges by exact search, which package index tests against a plain scan.
func recall(t *testing.T, x *index.Index, queries [][]float32, q index.Query) float64 {
	t.Helper()
	found := 0
	for _, v := range queries {
		want, exactErr := x.Search(t.Context(), v, index.Query{K: q.K, Exact: true, Filter: q.Filter})
		got, err := x.Search(t.Context(), v, q)
		if err := errors.Join(exactErr, err); err != nil {
			t.Fatal(err)
		}
		found += len(slices.DeleteFunc(got, func(h index.Hit) bool { return h.Distance > want[q.K-1].Distance }))
	}
	return float64(found) / float64(q.K*len(queries))
}

func TestEncodingSuitsTheData(t *testing.T) {
	unequal := func(row int, x float32) float32 { return x * float32(math.Pow(10, float64(row%9-4))) }
	for name, c := range map[string]struct {
		metric    index.Metric
		dim, rows int
		change    func(int, float32) float32
		want      string
	}{
		"wide":              {index.L2, 192, 8300, func(_ int, x float32) float32 { return x }, "projection"},
		"bytes":             {index.L2, 32, 2000, func(_ int, x float32) float32 { return float32(uint8(x*12 + 128)) }, "uint8 originals"},
		"signed bytes":      {index.Dot, 20, 2000, func(_ int, x float32) float32 { return float32(int8(x * 12)) }, " int8 originals"},
		"halves":            {index.L1, 20, 2000, func(_ int, x float32) float32 { return float32(int(x*64)) / 64 }, "float16 originals"},
		"unequal norms":     {index.L2, 20, 3000, unequal, "float32, degree"},
		"unequal, dot":      {index.Dot, 20, 3000, func(row int, x float32) float32 { return x * float32(1+row%20) }, "degree 48"},
		"tiny":              {index.L2, 20, 2000, func(_ int, x float32) float32 { return x * 1e-30 }, "8-bit"},
		"huge":              {index.Dot, 20, 2000, func(_ int, x float32) float32 { return x * 1e18 }, "8-bit"},
		"far away, cosine":  {index.Cosine, 20, 2000, func(_ int, x float32) float32 { return x + 1e5 }, "8-bit"},
		"two tight islands": {index.L2, 20, 3000, func(row int, x float32) float32 { return x + float32(row%2)*1e4 }, "float32, degree"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			vectors := mapped(synth.New(c.dim, 1).Take(c.rows+100), c.change)
			_, x, info := write(t, c.metric, numbered(vectors[100:]), Options{})
			if !strings.Contains(info.Encoding, c.want) {
				t.Fatalf("encoding %q, want %q", info.Encoding, c.want)
			}
			// The calibrated beam is given outright, or so few rows might just be scanned.
			beam := info.Calibration[6]
			if got := recall(t, x, vectors[:100], index.Query{K: beam.K, Beam: beam.Beam}); beam.Beam == 0 || got < beam.Recall-0.02 {
				t.Errorf("%+v gave %.3f", beam, got)
			}
			if r, _, _ := x.Lookup("7"); !slices.Equal(r.Vector, vectors[107]) {
				t.Errorf("stored %v, want %v", r.Vector, vectors[107])
			}
		})
	}
}

// Far from the origin, every query has the same few largest inner products. Finding them proves little.
func TestOneSharedAnswerDoesNotCalibrateTheGraph(t *testing.T) {
	t.Parallel()
	vectors := mapped(synth.New(20, 1).Take(2100), func(_ int, x float32) float32 { return x + 1e5 })
	_, x, info := write(t, index.Dot, numbered(vectors[100:]), Options{})
	if got := recall(t, x, vectors[:100], index.Query{K: 10}); info.Calibration[6].Beam != 0 || got < 1 {
		t.Errorf("%+v gave %.3f, want a scan", info.Calibration[6], got)
	}
}

func TestEveryNodeIsReachable(t *testing.T) {
	t.Parallel()
	islands := mapped(synth.New(8, 2).Take(2000), func(row int, x float32) float32 { return x + float32(row%20)*50 })
	data, _, _ := write(t, index.L2, numbered(islands), Options{Degree: 4})
	d, err := snapshot.Parse(data)
	if err != nil {
		t.Fatal(err)
	}
	reached, queue := map[uint32]bool{0: true}, []uint32{0}
	for i := 0; i < len(queue); i++ {
		for _, to := range d.Graph.Neighbours(queue[i]) {
			if !reached[to] {
				reached[to] = true
				queue = append(queue, to)
			}
		}
	}
	if len(reached) != d.Graph.Len() {
		t.Errorf("reached %d of %d nodes", len(reached), d.Graph.Len())
	}
}

func TestPaperSettingsWithTwoToFourStages(t *testing.T) {
	t.Parallel()
	source := synth.New(16, 3)
	rows, queries := numbered(source.Take(1500)), source.Take(50)
	for _, words := range [][]int{{32, 32}, {16, 8, 32}, {8, 16, 16, 16}} {
		opts := Paper(20)
		opts.Words, opts.Trees = words, 5
		_, x, _ := write(t, index.L2, rows, opts)
		for _, q := range []index.Query{{Expand: 1, RandomSeeds: true}, {Expand: 100, RandomSeeds: true}, {Expand: 100}} {
			q.K, q.Beam = 1, 100
			if got := recall(t, x, queries, q); got < 0.9 {
				t.Errorf("words %v, %+v: recall %.2f", words, q, got)
			}
		}
	}
}

func TestThreadsDoNotChangeTheSnapshot(t *testing.T) {
	t.Parallel()
	rows := numbered(synth.New(8, 4).Take(1500))
	last := 0.0
	one, _, _ := write(t, index.Cosine, rows, Options{Threads: 1})
	three, _, _ := write(t, index.Cosine, rows, Options{Threads: 3, Progress: func(stage string, done float64) {
		if done < last-1e-9 || done > 1 {
			t.Errorf("%s: progress went from %g to %g", stage, last, done)
		}
		last = done
	}})
	if !bytes.Equal(one, three) || last != 1 {
		t.Errorf("the snapshots differ, or progress ended at %g", last)
	}
}

func TestOldDeletesAreForgotten(t *testing.T) {
	rows := index.Rows{{ID: "kept", Vector: []float32{1}},
		{ID: "old", Kind: index.Delete, Version: index.Version{Stamp: 9}}, {ID: "new", Kind: index.Delete, Version: index.Version{Stamp: 10}}}
	_, x, _ := write(t, index.L2, rows, Options{ForgetDeletesBefore: 10})
	if table := x.Table(); table.Len() != 2 || table.Row(1).ID != "new" {
		t.Errorf("%d rows remain", table.Len())
	}
}

func TestBadBuildsNameTheirCause(t *testing.T) {
	good := index.Row{ID: "a", Vector: []float32{1}}
	for want, c := range map[string]struct {
		rows index.Rows
		opts Options
	}{
		`id "a" occurs twice`:           {rows: index.Rows{good, good}},
		`row "b": vector has 2`:         {rows: index.Rows{good, {ID: "b", Vector: []float32{1, 2}}}},
		"id is empty":                   {rows: index.Rows{{Kind: index.Delete}}},
		"2 to 4 stages":                 {opts: Options{Words: []int{256}}},
		"degree is 1000: the limit is ": {opts: Options{Degree: 1000}},
	} {
		if err := Write(t.Context(), io.Discard, index.Schema{Dim: 1}, c.rows, c.opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCancellingStopsEveryStage(t *testing.T) {
	t.Parallel()
	rows := numbered(synth.New(4, 5).Take(1100))
	for _, at := range []string{"reading rows", "choosing an encoding", "training RVQ", "encoding", "finding neighbours", "pruning", "refining", "calibrating", "writing"} {
		ctx, cancel := context.WithCancel(t.Context())
		err := Write(ctx, io.Discard, index.Schema{Dim: 4}, rows, Options{Progress: func(stage string, _ float64) {
			if stage == at {
				cancel()
			}
		}})
		cancel()
		if !errors.Is(err, context.Canceled) {
			t.Errorf("%s: got %v", at, err)
		}
	}
}
