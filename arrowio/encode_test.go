package arrowio

import (
	"bytes"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/apache/arrow/go/v17/arrow"
	"github.com/apache/arrow/go/v17/arrow/ipc"
	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/cairn-search/cairn/index"
)

var sameBits = cmp.Comparer(func(a, b float32) bool { return math.Float32bits(a) == math.Float32bits(b) })

func wantRows(t *testing.T, want, got []index.Row) {
	t.Helper()
	if diff := cmp.Diff(want, got, sameBits, cmpopts.IgnoreTypes(index.Version{})); diff != "" {
		t.Errorf("rows (-want +got):\n%s", diff)
	}
}

// awkwardRows returns rows of three dimensions whose fields come and go, and change type.
func awkwardRows(seed uint64, n int) []index.Row {
	rng := rand.New(rand.NewPCG(seed, 1))
	names := []string{"price", "price#string", "ID", "_id", "embedding", "Vector", "", "a.b", "a", "é \"x\",\n", "__index_level_0__", "$date"}
	samples := []any{
		true, false, int64(0), int64(-1), int64(math.MaxInt64), uint64(math.MaxUint64), 2.0, 0.1, -1e300, 5e-324, 1e21,
		"", "007", "2024-01-02T03:04:05Z", "[1, 2, 3]", "[1, ..., 3]", " a\r\n\x00<\u2028😀\\", "NaN", []string{}, []string{"1", "2", "3"}, []string{""},
		time.Unix(1e9, 0).UTC(), time.Unix(-1, 123456789).UTC(), time.Date(1, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(9999, 12, 31, 0, 0, 0, 1000, time.UTC),
	}
	elements := []float32{1, 0, 255, -128, 0.5, float32(math.Copysign(0, -1)), 0x1p-24, 0.1, 1e-45, -1e19}
	elements = elements[:1+rng.IntN(len(elements))]
	rows := make([]index.Row, n)
	for i := range rows {
		rows[i].ID = []string{"", "00", "-", "1e", " é\n"}[rng.IntN(5)] + strconv.Itoa(i)
		for range 3 {
			rows[i].Vector = append(rows[i].Vector, elements[rng.IntN(len(elements))])
		}
		for range rng.IntN(4) {
			if rows[i].Fields == nil {
				rows[i].Fields = values{}
			}
			rows[i].Fields[names[rng.IntN(len(names))]] = samples[rng.IntN(len(samples))]
		}
	}
	return rows
}

func TestEncodeChangesNothing(t *testing.T) {
	for seed := range uint64(24) {
		want := awkwardRows(seed, 60)
		for i := 0; seed%2 == 0 && i < len(want); i += 1 + int(seed) {
			want[i] = index.Row{ID: want[i].ID, Kind: index.Delete}
		}
		maxBytes := []int{0, 2000, 9000, 1 << 20}[seed/2%4]
		var got []index.Row
		for len(got) < len(want) {
			_, value, n, err := (Topic{}).Encode(want[len(got):], maxBytes)
			if err != nil {
				t.Fatal(err)
			}
			if n > 1 && len(value) > maxBytes || maxBytes == 1<<20 && n != len(want) {
				t.Fatalf("seed %d: %d rows in %d bytes, for a limit of %d", seed, n, len(value), maxBytes)
			}
			rows, rejects, err := (Topic{Schema: index.Schema{Dim: 3}}).Decode(nil, value)
			if err != nil || len(rows) != n {
				t.Fatalf("seed %d: %d of %d rows, rejects %v, error %v", seed, len(rows), n, rejects, err)
			}
			got = append(got, rows...)
		}
		wantRows(t, want, got)
	}
}

func TestEncodeUsesTheNarrowestType(t *testing.T) {
	for _, c := range []struct {
		want          string
		first, second float32
	}{
		{"uint8", 0, 255}, {"int8", -128, 127}, {"float16", -1, 128}, {"float16", 1, 256}, {"float16", 200, 0x1p-24},
		{"float16", 1, float32(math.Copysign(0, -1))}, {"float32", 1, 0.1}, {"float32", 65537, 1}, {"float32", 1, 1 << 31},
	} {
		_, value, _, err := (Topic{}).Encode([]index.Row{row(0, "a", nil, c.first), row(0, "b", nil, c.second)}, 1<<20)
		if err != nil {
			t.Fatal(err)
		}
		r, err := ipc.NewReader(bytes.NewReader(value))
		if err != nil || !r.Next() {
			t.Fatalf("the Arrow library cannot read the message: %v", err)
		}
		if got := r.Schema().Field(1).Type.(*arrow.FixedSizeListType).Elem().Name(); got != c.want {
			t.Errorf("%v and %v went as %s, want %s", c.first, c.second, got, c.want)
		}
	}
}

func TestEncodeWidensFieldsAndKeepsLengths(t *testing.T) {
	_, value, _, err := (Topic{}).Encode([]index.Row{
		row(0, "a", values{"i": 1, "u": uint8(2), "f": float32(0.5), "l": []any{"x"}, "nil": nil}, 1, 2),
		row(0, "short", nil, 1),
		row(0, "b", nil, 3, 4),
	}, 1<<20)
	if err != nil {
		t.Fatal(err)
	}
	wantDecode(t, value, plane,
		[]index.Row{row(0, "a", values{"i": int64(1), "u": int64(2), "f": 0.5, "l": []string{"x"}}, 1, 2), row(2, "b", nil, 3, 4)},
		Reject{1, "short", "1 dimensions"})
}

func TestEncodeStopsAtFieldsItCannotWrite(t *testing.T) {
	for want, fields := range map[string]values{
		`cannot be called "id"`: {"id": 1},
		"unsupported type":      {"x": struct{}{}},
		"microseconds":          {"x": time.Date(3000, 1, 1, 0, 0, 0, 1, time.UTC)},
	} {
		rows := []index.Row{row(0, "good", nil, 1), row(0, "bad", fields, 1)}
		if _, _, n, err := (Topic{}).Encode(rows, 1<<20); n != 1 || err != nil {
			t.Errorf("took %d rows with error %v, want the good one", n, err)
		}
		_, _, _, err := (Topic{}).Encode(rows[1:], 1<<20)
		wantError(t, err, `row "bad"`, want)
	}
}

func TestEncodeDoesNotTakeAForgottenVectorForNone(t *testing.T) {
	_, _, _, err := (Topic{}).Encode([]index.Row{{ID: "a"}}, 1<<20)
	wantError(t, err, "vector is missing")
}

func benchmarkRows(whole, fields bool) []index.Row {
	rng := rand.New(rand.NewPCG(1, 1))
	rows := make([]index.Row, 1000)
	for i := range rows {
		rows[i] = index.Row{ID: strconv.Itoa(1e6 + i), Vector: make([]float32, 128)}
		for j := range rows[i].Vector {
			rows[i].Vector[j] = rng.Float32()
			if whole {
				rows[i].Vector[j] = float32(rng.IntN(256))
			}
		}
		if fields {
			rows[i].Fields = values{"colour": "red", "price": rng.Float64()}
		}
	}
	return rows
}

func TestRowsCostNoAllocationsOfTheirOwn(t *testing.T) {
	rows := benchmarkRows(false, false)
	var value []byte
	n := testing.AllocsPerRun(1, func() { _, value, _, _ = (Topic{}).Encode(rows, 1<<20) })
	if n > 200 {
		t.Errorf("Encode made %v allocations for %d rows", n, len(rows))
	}
	var got []index.Row
	n = testing.AllocsPerRun(1, func() { got, _, _ = (Topic{Schema: index.Schema{Dim: 128}}).Decode(nil, value) })
	if n > 200 || len(got) != len(rows) {
		t.Errorf("Decode made %v allocations for %d of %d rows", n, len(got), len(rows))
	}
}

func BenchmarkMessage(b *testing.B) {
	for name, rows := range map[string][]index.Row{
		"bytes": benchmarkRows(true, false), "floats": benchmarkRows(false, false), "fields": benchmarkRows(false, true),
	} {
		_, value, _, _ := (Topic{}).Encode(rows, 1<<20)
		run := func(step string, do func() error) {
			b.Run(step+"/"+name, func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					if err := do(); err != nil {
						b.Fatal(err)
					}
				}
				b.ReportMetric(float64(b.N*len(rows))/b.Elapsed().Seconds(), "rows/s")
			})
		}
		run("encode", func() error { _, _, _, err := (Topic{}).Encode(rows, 1<<20); return err })
		run("decode", func() error { _, _, err := (Topic{Schema: index.Schema{Dim: 128}}).Decode(nil, value); return err })
	}
}
