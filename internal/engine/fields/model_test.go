package fields

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

type object = map[string]any

// passes is the plain evaluator: the filter language, applied to Go values, with no keys or indexes.
func passes(filter, row object) bool {
	for key, arg := range filter {
		var ok bool
		switch key {
		case "$and":
			ok = !slices.ContainsFunc(arg.([]object), func(f object) bool { return !passes(f, row) })
		case "$or":
			ok = slices.ContainsFunc(arg.([]object), func(f object) bool { return passes(f, row) })
		case "$not":
			ok = !passes(arg.(object), row)
		default:
			ok = meets(row[key], arg)
		}
		if !ok {
			return false
		}
	}
	return true
}

func meets(value, test any) bool {
	ops, ok := test.(object)
	if !ok {
		return value == nil && test == nil || anyValue(value, func(v any) bool {
			order, ok := compareValues(v, test)
			return ok && order == 0
		})
	}
	for op, arg := range ops {
		switch op {
		case "$eq", "$ne", "$not":
			ok = meets(value, arg) == (op == "$eq")
		case "$in", "$nin":
			ok = slices.ContainsFunc(arg.([]any), func(a any) bool { return meets(value, a) }) == (op == "$in")
		case "$exists":
			ok = (value != nil) == arg
		default:
			ok = anyValue(value, func(v any) bool { return inBounds(v, ops) })
		}
		if !ok {
			return false
		}
	}
	return true
}

var allowedOrders = map[string][]int{"$gt": {1}, "$gte": {0, 1}, "$lt": {-1}, "$lte": {-1, 0}}

func inBounds(v any, ops object) bool {
	for op, bound := range ops {
		if allowed := allowedOrders[op]; allowed != nil {
			if order, ok := compareValues(v, bound); !ok || !slices.Contains(allowed, order) {
				return false
			}
		}
	}
	return true
}

func anyValue(value any, test func(any) bool) bool {
	if list, ok := value.([]string); ok {
		return slices.ContainsFunc(list, func(s string) bool { return test(s) })
	}
	return test(value)
}

func compareValues(value, operand any) (order int, ok bool) {
	text, isText := operand.(string)
	switch v := value.(type) {
	case bool:
		return 0, operand == v
	case string:
		return strings.Compare(v, text), isText
	case time.Time:
		t, err := time.Parse(time.RFC3339, text)
		return v.Compare(t), err == nil
	}
	a, b := exactly(value), exactly(operand)
	if a == nil || b == nil {
		return 0, false
	}
	return a.Cmp(b), true
}

func exactly(v any) *big.Float {
	switch v := v.(type) {
	case int64:
		return new(big.Float).SetInt64(v)
	case uint64:
		return new(big.Float).SetUint64(v)
	case float64:
		return big.NewFloat(v)
	case exponent:
		return big.NewFloat(float64(v))
	}
	return nil
}

// exponent is a float that JSON does not write as an integer of another value.
type exponent float64

func (e exponent) MarshalJSON() ([]byte, error) {
	return strconv.AppendFloat(nil, float64(e), 'e', -1, 64), nil
}

var (
	edgeNumbers = []any{
		int64(0), 0.0, math.Copysign(0, -1), int64(1), 1.0, int64(-1), -1.0, 0.5, -0.5, 5e-324, -5e-324,
		int64(1 << 53), int64(1<<53 + 1), float64(1 << 53), float64(1<<53 + 2), int64(-1<<53 - 1), float64(-1 << 53),
		int64(math.MaxInt64), int64(math.MinInt64), int64(math.MinInt64 + 1), float64(1 << 63), float64(-1 << 63),
		uint64(1 << 63), uint64(1<<63 + 1), uint64(math.MaxUint64), float64(1 << 64), math.MaxFloat64, -math.MaxFloat64,
	}
	edgeTexts = []string{"", "\x00", "a", "a\x00", "ab", "b", "é", "1", "true", "abcdefg", "abcdefg\x00", "abcdefgh", "abcdefghi", "abcdefghj"}
	edgeTimes = []time.Time{
		time.Unix(minSeconds, 0), time.Unix(-1, 999999999), time.Unix(0, 0), time.Unix(0, 1), time.Unix(0, 256),
		time.Unix(1700000000, 0), time.Unix(1<<32, 0), time.Unix(maxSeconds, 999999999),
	}
	fieldNames = []string{"flag", "number", "serial", "text", "time", "tags", "mixed", "rare", "run", "nearlyAll", "absent"}
)

// generator makes rows and filters that meet often, in every form of column.
type generator struct {
	*rand.Rand
	rows int
}

func pick[T any](g generator, from []T) T { return from[g.IntN(len(from))] }

func (g generator) text() string {
	if g.IntN(3) == 0 {
		return "w" + strconv.Itoa(g.IntN(g.rows+1))
	}
	return pick(g, edgeTexts)
}

func (g generator) value(field string) any {
	switch field {
	case "flag":
		return g.IntN(2) == 0
	case "number":
		return pick(g, edgeNumbers)
	case "serial", "run":
		return int64(g.IntN(g.rows + 1))
	case "nearlyAll":
		return int64(g.IntN(g.rows+1) / max(g.rows-2, 1))
	case "text":
		return g.text()
	case "time":
		return pick(g, edgeTimes).UTC()
	case "tags":
		list := make([]string, g.IntN(4))
		for i := range list {
			list[i] = g.text()
		}
		return list
	}
	return g.value(pick(g, fieldNames[:6]))
}

func (g generator) row(i int) object {
	row := object{}
	for field, oneIn := range []int{1, 2, 1, 2, 3, 1, 2, 40, 1, 1} {
		name := fieldNames[field]
		if g.IntN(oneIn) == 0 && (name != "run" || i*20/g.rows == 7) && (name != "nearlyAll" || i%997 != 5) {
			row[name] = g.value(name)
		}
	}
	return row
}

func (g generator) operand(field string) any {
	if g.IntN(8) == 0 {
		field = "mixed"
	}
	switch v := g.value(field).(type) {
	case float64:
		return exponent(v)
	case time.Time:
		if v.Year() > 0 && v.Year() < 9999 {
			v = v.In(time.FixedZone("", 1800*(g.IntN(9)-4)))
		}
		return v.Format(time.RFC3339Nano)
	case []string:
		return g.text()
	default:
		return v
	}
}

func (g generator) test(field string, depth int) any {
	ops := object{}
	switch g.IntN(10) {
	case 0, 1:
		return g.operand(field)
	case 2:
		ops[pick(g, []string{"$eq", "$ne"})] = pick(g, []any{g.operand(field), g.operand(field), nil})
	case 3, 4:
		list := []any{}
		for range g.IntN(6) {
			list = append(list, g.operand(field))
		}
		if g.IntN(8) == 0 {
			list = append(list, nil)
		}
		ops[pick(g, []string{"$in", "$nin"})] = list
	case 5:
		ops["$exists"] = g.IntN(2) == 0
	case 6:
		if depth > 0 {
			ops["$not"] = g.test(field, depth-1)
		}
		ops["$ne"] = g.operand(field)
	default:
		texts := 0
		for range 1 + g.IntN(3) {
			bound := g.operand(field)
			_, isText := bound.(string)
			if _, isBool := bound.(bool); isBool || len(ops) > 0 && isText != (texts > 0) {
				continue
			}
			ops[pick(g, []string{"$gt", "$gte", "$lt", "$lte"})] = bound
			if isText {
				texts++
			}
		}
		if len(ops) == 0 {
			return nil
		}
	}
	return ops
}

func (g generator) filter(depth int) object {
	f := object{}
	for range 1 + g.IntN(4)/3 {
		switch choice := g.IntN(6); {
		case depth == 0 || choice < 3:
			field := pick(g, fieldNames)
			f[field] = g.test(field, depth)
		case choice == 3:
			f["$not"] = g.filter(depth - 1)
		default:
			parts := []object{}
			for range g.IntN(4) {
				parts = append(parts, g.filter(depth-1))
			}
			f[pick(g, []string{"$and", "$or"})] = parts
		}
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
		for _, row := range rest[:n] {
			w.Add(row)
		}
		w.Freeze()
		rest = rest[n:]
	}
	tail, pin := w.Freeze(), w.Arena.Pin()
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

// checkSelection holds all three answers of a Selection to the rows wanted.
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
	exact := f.op == opCondition && !slices.Contains([]string{"tags", "mixed", "rare"}, f.field)
	st, n := s.root.plan(), s.Estimate()
	if exact && n != len(want) || n == 0 && len(want) > 0 || n > in.Len() || st.least > len(want) || st.most < len(want) {
		t.Fatalf("%s: Estimate = %d within [%d, %d], for %d rows", name, n, st.least, st.most, len(want))
	}
}

func TestSelectionsMatchPlainEvaluator(t *testing.T) {
	for _, size := range []struct{ rows, filters int }{{0, 30}, {1, 100}, {63, 200}, {64, 200}, {300, 800}, {4500, 120}} {
		g := generator{rand.New(rand.NewPCG(1, uint64(size.rows))), size.rows}
		rows := make([]object, size.rows)
		for i := range rows {
			rows[i] = g.row(i)
		}
		indexes := indexBothWays(t, encodeAll(t, rows))
		for range size.filters {
			filter := g.filter(g.IntN(4))
			text, err := json.Marshal(filter)
			if err != nil {
				t.Fatal(err)
			}
			var want []uint32
			for i, row := range rows {
				if passes(filter, row) {
					want = append(want, uint32(i))
				}
			}
			for name, in := range indexes {
				checkSelection(t, fmt.Sprintf("%s of %d, %s", name, size.rows, text), in, mustParse(t, string(text)), want)
			}
		}
	}
}
