package fields

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

type object = map[string]any

func newGenerator(seed uint64, rows int) fieldmodel.Generator {
	return fieldmodel.Generator{Rand: rand.New(rand.NewPCG(seed, uint64(rows))), Rows: rows}
}

// idsFrom gives rows the generator's ids, from one on. They can only be tested one by one.
type idsFrom int

func (first idsFrom) String(row uint32) string { return fieldmodel.ID(int(first) + int(row)) }

// foundIDs can also be looked up.
type foundIDs struct {
	idsFrom
	rows map[string]uint32
}

func (f foundIDs) RowOf(id string) (uint32, bool) {
	row, ok := f.rows[id]
	return row, ok
}

func findable(first, rows int) Finder {
	f := foundIDs{idsFrom(first), map[string]uint32{}}
	for row := range uint32(rows + 3) { // a file's deletions come after its rows
		f.rows[f.String(row)] = row
	}
	return f
}

// indexed is what a Set and a Tail have in common.
type indexed interface {
	Len() int
	Row(i int) []byte
	Select(f *Filter) *Selection
}

func encodeAll(t testing.TB, rows []object) [][]byte {
	t.Helper()
	encoded := make([][]byte, len(rows))
	for i, row := range rows {
		var err error
		if encoded[i], err = Append(nil, row); err != nil {
			t.Fatal(err)
		}
	}
	return encoded
}

func buildBlob(t testing.TB, encoded [][]byte) []byte {
	t.Helper()
	var arena spill.Arena
	defer arena.Close()
	blob, err := Build(&arena, len(encoded), func(i int) ([]byte, error) { return encoded[i], nil })
	if err != nil {
		t.Fatal(err)
	}
	return slices.Concat(blob...)
}

func indexBothWays(t testing.TB, encoded [][]byte) map[string]indexed {
	t.Helper()
	set, err := Open(buildBlob(t, encoded), len(encoded), nil)
	if err != nil {
		t.Fatal(err)
	}
	w := TailWriter{Arena: new(spill.Arena)}
	var sets Sets
	for rest := encoded; len(rest) > 0; {
		n := len(rest)/3 + 1
		sets = append(sets, must.Get(Open(buildBlob(t, rest[:n]), n, nil)))
		sets[len(sets)-1].IDs = findable(len(encoded)-len(rest), n)
		for _, row := range rest[:n] {
			w.Add(row)
		}
		w.Freeze()
		rest = rest[n:]
	}
	tail, pin := w.Freeze(), w.Arena.Pin()
	set.IDs, tail.IDs = findable(0, len(encoded)), idsFrom(0)
	t.Cleanup(func() { runtime.KeepAlive(pin) })
	for _, row := range encoded { // which the frozen tail must not see
		w.Add(row)
	}
	w.Freeze()
	return map[string]indexed{"set": set, "tail": &tail, "sets": joinedSets{set, sets}}
}

// joinedSets selects from the pieces of a set.
type joinedSets struct {
	*Set
	pieces Sets
}

func (j joinedSets) Select(f *Filter) *Selection { return j.pieces.Select(f) }

func mustParse(t testing.TB, text string) *Filter {
	t.Helper()
	f, err := ParseFilter([]byte(text))
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return f
}

// checkSelection holds all the answers of a Selection to the rows wanted.
func checkSelection(t *testing.T, name string, in indexed, f *Filter, want []uint32) {
	t.Helper()
	s := in.Select(f)
	if got := s.AppendRows([]uint32{math.MaxUint32}); got[0] != math.MaxUint32 || !slices.Equal(got[1:], want) {
		t.Fatalf("%s: AppendRows gave %d rows, want %d: %.200s", name, len(got)-1, len(want), fmt.Sprint(got[1:]))
	}
	rest := want
	for row := range uint32(in.Len()) {
		wanted := len(rest) > 0 && rest[0] == row
		if wanted {
			rest = rest[1:]
		}
		if s.Match(row) != wanted {
			t.Fatalf("%s: Match(%d) = %v", name, row, !wanted)
		}
	}
	exact := f.op == opCondition && slices.Contains([]string{"flag", "number", "serial", "text", "time", "run", "nearlyAll"}, f.field)
	var dead bitset.Pager
	for _, row := range want[:len(want)/3] {
		dead.Add(row)
	}
	if all, live := s.Count(bitset.Paged{}), s.Count(dead.Freeze()); all != len(want) || live != len(want)-len(want)/3 {
		t.Fatalf("%s: Count = %d, and %d with a third dead, for %d rows", name, all, live, len(want))
	}
	st, n := s.root.plan(), s.Estimate()
	if exact && n != len(want) || n == 0 && len(want) > 0 || n > in.Len() || st.least > len(want) || st.most < len(want) {
		t.Fatalf("%s: Estimate = %d within [%d, %d], for %d rows", name, n, st.least, st.most, len(want))
	}
}

func TestSelectionsMatchPlainEvaluator(t *testing.T) {
	for _, size := range []struct{ rows, filters int }{{0, 30}, {1, 100}, {63, 200}, {64, 200}, {300, 1500}, {4500, 120}} {
		g := newGenerator(1, size.rows)
		rows := make([]object, size.rows)
		for i := range rows {
			rows[i] = g.Row(i)
			if size.rows == 64 && i%5 == 0 { // which only package index can store
				rows[i]["id"] = "own"
			}
		}
		indexes := indexBothWays(t, encodeAll(t, rows))
		for range size.filters {
			filter := g.Filter(g.IntN(4))
			text, err := json.Marshal(filter)
			if err != nil {
				t.Fatal(err)
			}
			var want []uint32
			for i, row := range rows {
				if fieldmodel.Passes(filter, fieldmodel.ID(i), row) {
					want = append(want, uint32(i))
				}
			}
			for name, in := range indexes {
				checkSelection(t, fmt.Sprintf("%s of %d, %s", name, size.rows, text), in, mustParse(t, string(text)), want)
			}
		}
	}
}
