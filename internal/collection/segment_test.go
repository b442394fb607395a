package collection

import (
	"bytes"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
)

var sampleCatalog = &Catalog{ID: "aaaaaaaaaaaaaaaa", Settings: Settings{
	Name: "c", Schema: index.Schema{Dim: 3}, Topic: "t", Partitions: 2, Shards: 2,
}}

var sampleHead = segmentHead{Partition: 1, Dim: 3, First: 10, End: Position{Offset: 20, Stamp: 1 << 41, Writes: 5}}

func sampleRows() []index.Row {
	rows := []index.Row{
		{ID: "bytes", Vector: []float32{0, 255, 7}, Key: index.Key{Model: math.MaxUint64, Words: 3}},
		{ID: "signed", Vector: []float32{-128, 127, 0}, Fields: map[string]any{"tags": []string{"a", ""}, "n": int64(-1)}},
		{ID: "half", Vector: []float32{0.5, -2048, 0x1p-24}, Fields: map[string]any{"at": time.Unix(1, 2).UTC()}},
		{ID: "東京", Vector: []float32{0.1, 1e18, -1e-40}},
		{ID: "gone", Kind: index.Delete},
	}
	for i := range rows {
		rows[i].Version = index.Version{Stamp: 1 << 41, Partition: 1, Offset: int64(10 + i), Row: int32(i * 1000)}
	}
	return rows
}

func sampleSegment(t testing.TB, rows []index.Row) []byte {
	t.Helper()
	batches := []*Batch{sampleCatalog.NewBatch(0), sampleCatalog.NewBatch(0)}
	for i := range rows {
		if err := batches[i%2].Add(&rows[i]); err != nil {
			t.Fatal(err)
		}
	}
	data, err := sampleCatalog.encodeSegment(sampleHead, batches)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func readAll(data []byte) (all []index.Row, _ error) {
	s, err := sampleCatalog.parseSegment(data, 1, 10, nil)
	for shard := 0; err == nil && shard < sampleCatalog.Shards; shard++ {
		err = s.rows(shard, func(rows []index.Row) error {
			for _, r := range rows {
				r.Vector = slices.Clone(r.Vector)
				all = append(all, r)
			}
			return nil
		})
	}
	slices.SortFunc(all, func(a, b index.Row) int { return a.Version.Compare(b.Version) })
	return all, err
}

func TestSegmentRoundTrip(t *testing.T) {
	rows := sampleRows()
	for i := range 3 * chunkRows {
		rows = append(rows, index.Row{ID: "r", Vector: []float32{float32(i), 0, 0}, Version: index.Version{Stamp: 1 << 41, Partition: 1, Offset: 19, Row: int32(i)}})
	}
	got, err := readAll(sampleSegment(t, rows))
	if err != nil || !reflect.DeepEqual(got, rows) {
		t.Fatalf("got %d rows and %v; the first are %+v", len(got), err, got[:min(len(got), 5)])
	}
}

func TestEveryDamagedByteOfASegmentIsRefusedByName(t *testing.T) {
	good := sampleSegment(t, sampleRows())
	for i := range good {
		bad := bytes.Clone(good)
		bad[i] ^= 4
		for _, data := range [][]byte{bad, good[:i]} {
			_, err := readAll(data)
			if !errors.Is(err, index.ErrCorrupt) && !errors.Is(err, index.ErrNewerFormat) || !strings.Contains(err.Error(), "00000000000000000010.segment") {
				t.Fatalf("byte %d: %v", i, err)
			}
		}
	}
	if _, err := sampleCatalog.parseSegment(good, 0, 10, nil); !errors.Is(err, index.ErrCorrupt) {
		t.Errorf("another partition's segment: %v", err)
	}
}

func TestARowWithUnstorableFieldsLeavesTheBatchAsItWas(t *testing.T) {
	b := sampleCatalog.NewBatch(0)
	err := b.Add(&index.Row{ID: "a", Vector: []float32{1, 2, 3}, Fields: map[string]any{"x": math.Inf(1)}})
	if err == nil || b.Size() != 0 || len(b.shards[0])+len(b.shards[1]) != 0 {
		t.Errorf("error %v, size %d", err, b.Size())
	}
}

func TestVectorsTakeTheNarrowestExactType(t *testing.T) {
	minusZero := float32(math.Copysign(0, -1))
	for want, vectors := range map[vectorType][][]float32{
		uint8Vector:   {{0, 255}},
		int8Vector:    {{-128, 127}},
		float16Vector: {{-1, 128}, {0, 256}, {-129, 0}, {1, minusZero}, {1, 0.5}, {65504, 0x1p-24}},
		float32Vector: {{1, 0.1}, {2049, 0}, {1, 0x1p32}, {-0x1p31, 0}, {0x1p-25, 0}},
	} {
		for _, v := range vectors {
			if _, got := appendVector(nil, v); got != want {
				t.Errorf("%v has type %d, want %d", v, got, want)
			}
		}
	}
	element := rapid.OneOf(rapid.Float32(), rapid.Map(rapid.IntRange(-300, 300), func(n int) float32 { return float32(n) }))
	rapid.Check(t, func(t *rapid.T) {
		v := rapid.SliceOfN(element, 1, 4).Draw(t, "v")
		b, kind := appendVector([]byte{9}, v)
		got := make([]float32, len(v))
		kind.kind().Read(got, b[1:])
		if b[0] != 9 || len(b) != 1+len(v)*kind.kind().Size() || !bytes.Equal(section.Bytes(got), section.Bytes(v)) {
			t.Fatalf("%v came back as %v", v, got)
		}
	})
}

// FuzzSegment reads its input as a whole file, and again as records under good checksums, which
// the fuzzer could not forge.
func FuzzSegment(f *testing.F) {
	f.Add(sampleSegment(f, sampleRows()))
	for _, r := range sampleRows() {
		record, _, _ := appendRecord(nil, &r)
		f.Add(record)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		wrapped, err := sampleCatalog.encodeSegment(sampleHead, []*Batch{{shards: [][]byte{data, nil}}})
		if err != nil {
			t.Fatal(err)
		}
		for _, file := range [][]byte{data, wrapped} {
			rows, err := readAll(file)
			if err != nil && !errors.Is(err, index.ErrCorrupt) && !errors.Is(err, index.ErrNewerFormat) {
				t.Fatalf("an error of no known kind: %v", err)
			}
			if len(rows) > len(data) {
				t.Fatalf("%d rows from %d bytes", len(rows), len(data))
			}
			for _, r := range rows {
				if (r.Kind == index.Delete) != (r.Vector == nil) || len(r.ID) > index.MaxIDBytes || r.Version.Offset < 10 || r.Version.Offset >= 20 {
					t.Fatalf("accepted %+v", r)
				}
			}
		}
	})
}

func BenchmarkSegment(b *testing.B) {
	cat := &Catalog{Settings: Settings{Schema: index.Schema{Dim: 128}, Shards: 1}}
	for name, scale := range map[string]float32{"uint8": 1, "float32": 0.1} {
		row := index.Row{ID: "123456", Vector: make([]float32, cat.Dim)}
		for i := range row.Vector {
			row.Vector[i] = float32(i) * scale
		}
		const rows = 2000
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				batch := cat.NewBatch(rows * 600)
				for range rows {
					_ = batch.Add(&row)
				}
				data, _ := cat.encodeSegment(segmentHead{Dim: 128, End: Position{Offset: 1}}, []*Batch{batch})
				s, err := cat.parseSegment(data, 0, 0, nil)
				if err != nil || s.rows(0, func([]index.Row) error { return nil }) != nil {
					b.Fatal("cannot read the segment back")
				}
			}
			b.ReportMetric(float64(b.N*rows)/b.Elapsed().Seconds(), "rows/s")
		})
	}
}
