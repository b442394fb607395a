package segment

import (
	"bytes"
	"errors"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var (
	sample    = Ref{Key: "00000000000000000010.segment", Partition: 1, First: 10, Dim: 3, Shards: 2}
	sampleEnd = Position{Offset: 20, Stamp: 1 << 41, Writes: 5}
)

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
	batches := []*Batch{NewBatch(sample.Shards, 0), NewBatch(sample.Shards, 0)}
	for i := range rows {
		if err := batches[i%2].Add(&rows[i]); err != nil {
			t.Fatal(err)
		}
	}
	data, err := sample.Encode(sampleEnd, batches...)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func readAll(data []byte) (all []index.Row, _ error) {
	s, err := sample.Parse(data, nil)
	for shard := 0; err == nil && shard < sample.Shards; shard++ {
		err = s.Rows(shard, func(rows []index.Row) error {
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

func TestEveryKindOfWriteComesBack(t *testing.T) {
	rows := otherKinds()
	got, err := readAll(sampleSegment(t, rows))
	if everyShardHasTheLast := append(rows, rows[len(rows)-1]); err != nil || !reflect.DeepEqual(got, everyShardHasTheLast) {
		t.Fatalf("got %+v and %v, want %+v", got, err, rows)
	}
}

func otherKinds() []index.Row {
	kept := map[string]any{"n": int64(1), "a": index.Unchanged, "b.c": index.UnchangedOrNull}
	rows := []index.Row{
		{ID: "bare", NoVector: true, Fields: map[string]any{"n": int64(1)}},
		{ID: "patch", Kind: index.Patch, Fields: map[string]any{"n": int64(1), "removed": nil}},
		{ID: "vector", Kind: index.Patch, Vector: []float32{0.1, 2, 3}, Key: index.Key{Model: 1, Words: 2}},
		{ID: "update", Kind: index.Update, Fields: kept, Doubts: index.Incomplete | index.UnsureNull},
		{ID: "whole", Kind: index.Update, Vector: []float32{1, 2, 3}, Fields: kept},
		{ID: "cleared", Kind: index.Update, NoVector: true, Fields: kept},
		{ID: "if", Kind: index.ConditionalDelete, Before: math.MaxInt64},
		{ID: "withheld", Kind: index.Delete, Doubts: index.Withheld},
		{Kind: index.Truncate},
	}
	for i := range rows {
		rows[i].Version = index.Version{Stamp: 1 << 41, Partition: 1, Offset: int64(10 + i)}
	}
	return rows
}

func TestAPatchTakesAFifthOfAPutAtMost(t *testing.T) {
	size := func(r index.Row) int {
		r.ID, r.Fields = "0b9f3c1e-7a52-4d08-9c64-2e81f5a7d3b0", map[string]any{"price": 19.99}
		b := NewBatch(1, 0)
		must.OK(t, b.Add(&r))
		return len(must.Get(Ref{Dim: 1536, Shards: 1}.Encode(sampleEnd, b)))
	}
	patch, put := size(index.Row{Kind: index.Patch}), size(index.Row{Vector: slices.Repeat([]float32{0.1}, 1536)})
	t.Logf("a segment of one patch takes %d bytes, and of one put %d", patch, put)
	if patch*5 > put {
		t.Errorf("a patch takes %d bytes, and a put %d", patch, put)
	}
}

func TestASegmentKeepsItsEpochAndWhatWasAhead(t *testing.T) {
	for _, end := range []Position{sampleEnd, {Offset: 20, Epoch: 7}, {Offset: 20, Ahead: 1 << 40}} {
		data := must.Get(sample.Encode(end))
		if whole, front := must.Get(sample.Parse(data, nil)).End, must.Get(sample.ParseEnd(data)); whole != end || front != end {
			t.Errorf("wrote %+v, read %+v and %+v", end, whole, front)
		}
	}
}

func TestTheReleasedRecordsAreWrittenAgainByteForByte(t *testing.T) {
	paths := must.Get(filepath.Glob("../testdata/format2/data/*/*/segments/*/*.segment"))
	if len(paths) == 0 {
		t.Fatal("the fixture has no segments")
	}
	for _, path := range paths {
		ref, stored := Ref{Key: path, Dim: 4, Shards: 2}, must.Get(os.ReadFile(path))
		ref.Partition = must.Get(strconv.Atoi(filepath.Base(filepath.Dir(path))))
		ref.First = must.Get(strconv.ParseInt(strings.TrimSuffix(filepath.Base(path), ".segment"), 10, 64))
		s, batch := must.Get(ref.Parse(stored, nil)), NewBatch(ref.Shards, 0)
		must.OK(t, s.eachRow(func(_ int, r index.Row) error { return batch.Add(&r) }))
		if !slices.EqualFunc(batch.Records, s.Records, bytes.Equal) {
			t.Errorf("%s comes out differently", path)
		}
	}
}

func TestAWriteOfAnUnlistedKindIsNeitherStoredNorRead(t *testing.T) {
	must.Say(t, NewBatch(1, 0).Add(&index.Row{ID: "a", Kind: 99, Vector: []float32{1, 2, 3}}), "cannot be stored")
	record := must.Get(appendRecord(nil, &sampleRows()[3]))
	record[0] = byte(len(recordKinds))
	_, err := readAll(must.Get(sample.Encode(sampleEnd, &Batch{Records: [][]byte{record, nil}})))
	must.Be(t, err, index.ErrNewerFormat, "a record of kind")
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
	other := sample
	other.Partition = 0
	if _, err := other.Parse(good, nil); !errors.Is(err, index.ErrCorrupt) {
		t.Errorf("another partition's segment: %v", err)
	}
}

func TestARowWithUnstorableFieldsLeavesTheBatchAsItWas(t *testing.T) {
	b := NewBatch(sample.Shards, 0)
	err := b.Add(&index.Row{ID: "a", Vector: []float32{1, 2, 3}, Fields: map[string]any{"x": math.Inf(1)}})
	if err == nil || b.Size() != 0 || len(b.Records[0])+len(b.Records[1]) != 0 {
		t.Errorf("error %v, size %d", err, b.Size())
	}
}

func TestVectorsTakeTheNarrowestExactType(t *testing.T) {
	minusZero := float32(math.Copysign(0, -1))
	for want, vectors := range map[space.Kind][][]float32{
		space.Uint8:   {{0, 255}},
		space.Int8:    {{-128, 127}},
		space.Float16: {{-1, 128}, {0, 256}, {-129, 0}, {1, minusZero}, {1, 0.5}, {65504, 0x1p-24}},
		space.Float32: {{1, 0.1}, {2049, 0}, {1, 0x1p32}, {-0x1p31, 0}, {0x1p-25, 0}},
	} {
		for _, v := range vectors {
			if got := kindOf(&index.Row{Vector: v}).vector; got != want {
				t.Errorf("%v has type %d, want %d", v, got, want)
			}
		}
	}
	element := rapid.OneOf(rapid.Float32(), rapid.Map(rapid.IntRange(-300, 300), func(n int) float32 { return float32(n) }))
	rapid.Check(t, func(t *rapid.T) {
		v := rapid.SliceOfN(element, 1, 4).Draw(t, "v")
		c := cursor{rest: must.Get(appendRecord(nil, &index.Row{Vector: v}))}
		got := must.Get(c.record(make([]float32, len(v)))).Vector
		if len(c.rest) > 0 || !bytes.Equal(section.Bytes(got), section.Bytes(v)) {
			t.Fatalf("%v came back as %v", v, got)
		}
	})
}

// FuzzSegment reads its input as a whole file, and again as records under good checksums, which
// the fuzzer could not forge.
func FuzzSegment(f *testing.F) {
	f.Add(sampleSegment(f, sampleRows()))
	for _, r := range append(sampleRows(), otherKinds()...) {
		record, _ := appendRecord(nil, &r)
		f.Add(record)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		wrapped, err := sample.Encode(sampleEnd, &Batch{Records: [][]byte{data, nil}})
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
				if r.Vector != nil && (r.NoVector || !r.Kind.HasValues()) || r.Kind == index.Put && r.Vector == nil && !r.NoVector ||
					len(r.ID) > index.MaxIDBytes || r.Version.Offset < 10 || r.Version.Offset >= 20 {
					t.Fatalf("accepted %+v", r)
				}
			}
		}
	})
}

func BenchmarkSegment(b *testing.B) {
	ref := Ref{Dim: 128, Shards: 1}
	for name, scale := range map[string]float32{"uint8": 1, "float32": 0.1} {
		row := index.Row{ID: "123456", Vector: make([]float32, ref.Dim)}
		for i := range row.Vector {
			row.Vector[i] = float32(i) * scale
		}
		const rows = 2000
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				batch := NewBatch(1, rows*600)
				for range rows {
					_ = batch.Add(&row)
				}
				data, _ := ref.Encode(Position{Offset: 1}, batch)
				s, err := ref.Parse(data, nil)
				if err != nil || s.Rows(0, func([]index.Row) error { return nil }) != nil {
					b.Fatal("cannot read the segment back")
				}
			}
			b.ReportMetric(float64(b.N*rows)/b.Elapsed().Seconds(), "rows/s")
		})
	}
}
