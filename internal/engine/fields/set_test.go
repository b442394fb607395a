package fields

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
)

func TestRowsComeBack(t *testing.T) {
	for _, oneIn := range []int{1, 3, 50, 5000} {
		g := newGenerator(4, 600)
		rows := make([]object, g.Rows)
		for i := range rows {
			if i%oneIn == oneIn-1 {
				rows[i] = g.Row(i)
			}
		}
		encoded := encodeAll(t, rows)
		for name, in := range indexBothWays(t, encoded) {
			for i, want := range encoded {
				if got := in.Row(i); !bytes.Equal(got, want) {
					t.Fatalf("%s with one row in %d: row %d is %q, want %q", name, oneIn, i, got, want)
				}
			}
		}
	}
}

func TestSparseFieldsCostWhatTheyHold(t *testing.T) {
	encoded := make([][]byte, 200000)
	if blob := buildBlob(t, encoded); len(blob) != 0 {
		t.Errorf("rows without fields took %d bytes", len(blob))
	}
	const holders = 100
	for i := range holders {
		encoded[i*1999] = encodeAll(t, []object{{fmt.Sprint("f", i): i}})[0]
	}
	if blob := buildBlob(t, encoded); len(blob) > 80*holders {
		t.Errorf("%d values took %d bytes", holders, len(blob))
	}
}

func TestEstimatesOfCombinations(t *testing.T) {
	rows := make([]object, 10000)
	for i := range rows {
		rows[i] = object{"a": i % 10, "sameAsA": i % 10, "b": i / 10 % 10, "tags": []string{"x", "y"}[:i%2*2]}
	}
	for name, in := range indexBothWays(t, encodeAll(t, rows)) {
		if name == "sets" { // each piece rounds its own estimate
			continue
		}
		for text, want := range map[string][2]int{
			`{"a": 1, "b": 1}`:                          {100, 100},
			`{"$or": [{"a": 1}, {"b": 1}]}`:             {1900, 1900},
			`{"tags": "x"}`:                             {5000, 5000},
			`{"tags": {"$ne": "x"}}`:                    {5000, 5000},
			`{"tags": {"$exists": true}}`:               {10000, 10000},
			`{"tags": {"$in": ["x", "y"]}}`:             {4000, 6000},
			`{"a": 1, "sameAsA": 1}`:                    {500, 1000},
			`{"a": {"$lt": 5}, "sameAsA": {"$gte": 5}}`: {0, 100},
		} {
			if got := in.Select(mustParse(t, text)).Estimate(); got < want[0] || got > want[1] {
				t.Errorf("%s %s: estimated %d, want %d to %d", name, text, got, want[0], want[1])
			}
		}
	}
}

// A filter with few matches must be answered from few index entries, however it is phrased.
func TestSelectiveFiltersListFewRows(t *testing.T) {
	rows := make([]object, 10000)
	for i := range rows {
		rows[i] = object{"n": i, "half": i%2 == 0, "nearlyAll": 1, "tags": []string{"all", fmt.Sprint(i)}}
	}
	delete(rows[7], "nearlyAll")
	for name, in := range indexBothWays(t, encodeAll(t, rows)) {
		for text, want := range map[string][]uint32{
			`{"n": {"$gt": 9997}}`:                       {9998, 9999},
			`{"n": {"$not": {"$gt": 1}}}`:                {0, 1},
			`{"nearlyAll": {"$exists": false}}`:          {7},
			`{"half": true, "n": {"$in": [4, 5]}}`:       {4},
			`{"$or": [{"tags": "9"}, {"n": 9}]}`:         {9},
			`{"tags": {"$ne": "8"}, "n": {"$in":[8,9]}}`: {9},
		} {
			f := mustParse(t, text)
			checkSelection(t, name+" "+text, in, f, want)
			if cost := in.Select(f).root.plan().listCost; cost > 2 {
				t.Errorf("%s %s: visits %d rows", name, text, cost)
			}
		}
	}
}

// openAndUse calls everything on a blob, which may be damaged, if Open accepts it.
func openAndUse(t *testing.T, blob []byte, rows int, filters []*Filter) (opened bool) {
	t.Helper()
	set, err := Open(blob, rows, nil)
	if err != nil {
		return false
	}
	for row := range rows {
		set.Row(row)
	}
	for _, f := range filters {
		s := set.Select(f)
		got := s.AppendRows(nil)
		if !slices.IsSorted(got) || len(got) > 0 && int(got[len(got)-1]) >= rows || s.Estimate() < 0 || s.Estimate() > rows {
			t.Fatalf("of %d rows, estimated %d and listed %v", rows, s.Estimate(), got)
		}
		for row := range uint32(rows) {
			s.Match(row)
		}
	}
	return true
}

// damageSample returns a small blob with every form of column, and filters that reach them all.
func damageSample(t testing.TB) (blob []byte, rows int, filters []*Filter) {
	t.Helper()
	values := make([]object, 20)
	for i := range values {
		values[i] = object{"d": min(i, 3), "l": []string{"x", fmt.Sprint(i)}[:i%3]}
	}
	values[9]["s"] = true
	for _, text := range []string{
		`{"d": 3}`, `{"d": 0}`, `{"d": {"$ne": 1}, "l": {"$gte": ""}}`, `{"$or": [{"s": true}, {"l": {"$ne": "x"}}]}`, `{"l": "2"}`,
	} {
		filters = append(filters, mustParse(t, text))
	}
	return buildBlob(t, encodeAll(t, values)), len(values), filters
}

func TestOpenSurvivesDamage(t *testing.T) {
	blob, rows, filters := damageSample(t)
	if !openAndUse(t, blob, rows, filters) || openAndUse(t, blob, rows+1, filters) {
		t.Fatal("Open must accept the blob with its own row count, and only with that")
	}
	for i, b := range blob {
		if i > 0 && openAndUse(t, blob[:i], rows, filters) {
			t.Fatalf("accepted a blob cut to %d bytes", i)
		}
		for _, wrong := range []byte{0, 0xff, b + 1, b - 1, b ^ 0x10} {
			blob[i] = wrong
			openAndUse(t, blob, rows, filters)
		}
		blob[i] = b
	}
}

func FuzzOpen(f *testing.F) {
	blob, rows, filters := damageSample(f)
	f.Add(blob, uint16(rows))
	sparse := make([]object, 300)
	sparse[7], sparse[250] = object{"d": 3, "l": []string{"x"}}, object{"s": true}
	f.Add(buildBlob(f, encodeAll(f, sparse)), uint16(len(sparse)))
	f.Fuzz(func(t *testing.T, blob []byte, rows uint16) { openAndUse(t, blob, int(rows), filters) })
}
