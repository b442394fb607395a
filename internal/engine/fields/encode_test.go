package fields

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestRowsRoundTrip(t *testing.T) {
	g := newGenerator(2, 500)
	for i := range g.Rows {
		row := g.Row(i)
		encoded := encodeAll(t, []object{row})[0]
		got, err := Decode(encoded, nil)
		clear(encoded) // the result must be a copy
		if err != nil || !reflect.DeepEqual(got, row) {
			t.Fatalf("got %v, %v; want %v", got, err, row)
		}
	}
}

// Stored segments and snapshots hold these bytes, so they may never change.
func TestEncodingIsStable(t *testing.T) {
	row := object{
		"a": false, "b": true, "c": -2, "d": uint64(math.MaxUint64), "e": 1.5, "f": "é",
		"g": time.Unix(64, 1), "h": []string{"x", ""}, "i": []any{1, nil, object{"k": true}},
	}
	const want = "016100" + "016201" + "01630203" + "016403ffffffffffffffff" + "016504000000000000f83f" +
		"01660502c3a9" + "016706800101" + "01680703017800" + "016908080202090a03016b01"
	if got := hex.EncodeToString(encodeAll(t, []object{row})[0]); got != want {
		t.Fatalf("got  %s\nwant %s", got, want)
	}
}

func TestAppendWidensAndLeavesOut(t *testing.T) {
	instant := time.Date(2024, 5, 1, 12, 0, 0, 0, time.UTC)
	for _, c := range []struct{ in, want any }{
		{int8(-3), int64(-3)}, {int16(3), int64(3)}, {int32(3), int64(3)}, {3, int64(3)},
		{uint8(3), int64(3)}, {uint16(3), int64(3)}, {uint32(3), int64(3)}, {uint(3), int64(3)},
		{uint64(math.MaxInt64), int64(math.MaxInt64)}, {float32(0.5), 0.5}, {float32(4.7), 4.7},
		{json.Number("18446744073709551615"), uint64(math.MaxUint64)}, {json.Number("1e3"), 1000.0},
		{[]int32{3, 12}, []any{int64(3), int64(12)}}, {[]float32{4.7, float32(math.NaN())}, []any{4.7, nil}},
		{[]map[string]int{{"a": 1}}, []any{object{"a": int64(1)}}}, {[]any{object{"a": nil}}, []any{object{}}},
		{[][]string{{"a"}, {}}, []any{[]string{"a"}, []string{}}}, {[]int{}, []string{}}, {object{"a": nil}, nil},
		{[]any{"a", "b"}, []string{"a", "b"}}, {[]any{}, []string{}},
		{instant.In(time.FixedZone("", 3600)), instant},
		{nil, nil}, {math.NaN(), nil}, {float32(math.NaN()), nil},
	} {
		encoded := encodeAll(t, []object{{"f": c.in}})[0]
		got, err := Decode(encoded, nil)
		if err != nil || !reflect.DeepEqual(got["f"], c.want) || c.want == nil && len(encoded) > 0 {
			t.Errorf("%#v came back as %#v, %v; want %#v", c.in, got["f"], err, c.want)
		}
	}
}

func wrapped(depth int, wrap func(any) any) (v any) {
	for v = int64(1); depth > 0; depth-- {
		v = wrap(v)
	}
	return v
}

func TestTheDeepestListComesBack(t *testing.T) {
	row := object{"f": wrapped(MaxNesting, func(v any) any { return []any{v} })}
	if got, err := Decode(encodeAll(t, []object{row})[0], nil); err != nil || !reflect.DeepEqual(got, row) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestNamesAskForMembers(t *testing.T) {
	encoded := encodeAll(t, []object{{"meta": object{"a": 1, "b": object{"c": 2}}, "metal": 3, "parts": []object{{"a": 1}}, "n": 4}})[0]
	for name, want := range map[string]string{
		"*": "meta.a meta.b.c metal n parts", "meta": "meta.a meta.b.c", "meta.b": "meta.b.c", "met": "", "parts.a": "parts", "n.a": "",
	} {
		got, kept := must.Get(Decode(encoded, []string{name})), must.Get(Decode(encoded, nil))
		Keep(kept, []string{name})
		if names := strings.Join(slices.Sorted(maps.Keys(got)), " "); names != want || len(kept) != len(got) {
			t.Errorf("%q gave %q and kept %v, want %q", name, names, kept, want)
		}
	}
}

func TestAppendRefuses(t *testing.T) {
	for want, row := range map[string]object{
		`field "f": unsupported type []uint8`:      {"a": 1, "f": []byte{1}},
		`field "f.g": unsupported type map`:        {"f": object{"g": map[int]int{}}},
		`field "f.g" has two values`:               {"f": object{"g": 1}, "f.g": 2},
		`cannot also have the field "f.g"`:         {"f": []object{{"g": 1}}, "f-": 1, "f.g": 2},
		"nested more than 32 deep":                 {"f": wrapped(MaxNesting+1, func(v any) any { return []any{v} })},
		"objects are nested more than":             {"f": wrapped(MaxNesting+1, func(v any) any { return object{"a": v} })},
		"name of an object is over the limit":      {"f": []object{{strings.Repeat("x", 300): object{"a": 1}}}},
		`field "f": "\xff" is not UTF-8`:           {"f": "\xff"},
		`field name "\xff" is not UTF-8`:           {"\xff": 1},
		`list member 1, "\xff", is not UTF-8`:      {"f": []string{"a", "\xff"}},
		"list member 1: unsupported type struct":   {"f": []any{"a", struct{}{}}},
		`field "f": -Inf is not a finite number`:   {"f": math.Inf(-1)},
		`field "f": the year 10000 is outside 0 t`: {"f": time.Unix(maxSeconds+1, 0)},
	} {
		got, err := Append([]byte("kept"), row)
		if err == nil || !strings.Contains(err.Error(), want) || string(got) != "kept" {
			t.Errorf("got %q, %v; want %s", got, err, want)
		}
	}
}

func TestDecodeByName(t *testing.T) {
	encoded := encodeAll(t, []object{{"a": "x", "b": "y", "c": "z"}})[0]
	if got, err := Decode(encoded, []string{"c", "absent", "a"}); err != nil || !reflect.DeepEqual(got, object{"a": "x", "c": "z"}) {
		t.Errorf("got %v, %v", got, err)
	}
	if got, err := Decode(encoded, []string{}); err != nil || got != nil {
		t.Errorf("with no names: got %v, %v", got, err)
	}
	if _, err := Decode(encoded[:len(encoded)-1], []string{"a"}); err == nil {
		t.Error("a cut-off row was accepted")
	}
}

func FuzzDecode(f *testing.F) {
	g := newGenerator(3, 8)
	for i := range g.Rows {
		f.Add(encodeAll(f, []object{g.Row(i)})[0])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		w := TailWriter{Arena: new(spill.Arena)}
		w.Add(b)
		tail := w.Freeze()
		if !bytes.Equal(tail.Row(0), b) {
			t.Fatal("the tail changed the row")
		}
		row, err := Decode(b, nil)
		if _, buildErr := Build(w.Arena, 1, func(i int) ([]byte, error) { return tail.Row(i), nil }); (buildErr == nil) != (err == nil) {
			t.Fatalf("Decode says %v, but Build says %v", err, buildErr)
		}
		if _, err := json.Marshal(row); err != nil {
			t.Fatalf("decoded fields that no reply can carry: %v", err)
		}
	})
}
