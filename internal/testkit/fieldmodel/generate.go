package fieldmodel

import (
	"math"
	"math/rand/v2"
	"strconv"
	"time"
)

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
		time.Date(0, 1, 1, 0, 0, 0, 0, time.UTC), time.Unix(-1, 999999999), time.Unix(0, 0), time.Unix(0, 1), time.Unix(0, 256),
		time.Unix(1700000000, 0), time.Unix(1<<32, 0), time.Date(9999, 12, 31, 23, 59, 59, 999999000, time.UTC),
	}
	// fieldNames starts with those that rows have, and oneIn says how seldom.
	fieldNames = []string{
		"flag", "number", "serial", "text", "time", "tags", "stamp", "scalars", "mixed", "rare", "run", "nearlyAll", "meta.a", "meta.b.c", "parts",
		"absent", "id", "meta", "meta.b", "parts.a", "parts.b", "parts.b.c",
	}
	oneIn = []int{1, 2, 1, 2, 3, 1, 2, 3, 2, 40, 1, 1, 3, 4, 3}
)

// Generator makes rows and filters that meet often, in every form of column.
type Generator struct {
	*rand.Rand
	// Rows is about how many there are, and so the range of the ids and of serial numbers.
	Rows int
}

func pick[T any](g Generator, from []T) T { return from[g.IntN(len(from))] }

func (g Generator) text() string {
	if g.IntN(3) == 0 {
		return "w" + strconv.Itoa(g.IntN(g.Rows+1))
	}
	return pick(g, edgeTexts)
}

func (g Generator) value(field string) any {
	switch field {
	case "flag":
		return g.IntN(2) == 0
	case "number":
		return pick(g, edgeNumbers)
	case "serial", "run":
		return int64(g.IntN(g.Rows + 1))
	case "nearlyAll":
		return int64(g.IntN(g.Rows+1) / max(g.Rows-2, 1))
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
	case "stamp":
		if g.IntN(10) == 0 {
			return pick(g, []string{"1970", "1970-01", "2023-13-14", "3"})
		}
		return g.inZone(pick(g, edgeTimes).UTC())
	case "scalars":
		list := []any{pick(g, []any{nil, g.value("number")})}
		for range g.IntN(4) {
			list = append(list, g.value(pick(g, []string{"flag", "number", "serial", "text", "time", "stamp", "tags"})))
		}
		return list
	case "parts":
		list := make([]any, 1+g.IntN(3))
		for i := range list {
			list[i] = pick(g, []Object{{}, {"a": g.value("mixed")}, {"a": g.value("text"), "b": Object{"c": g.value("mixed")}}})
		}
		return list
	case "id":
		return pick(g, []any{ID(g.IntN(g.Rows + 1)), g.value("serial"), -int64(g.IntN(g.Rows + 1)), float64(g.IntN(g.Rows+1)) / 2})
	}
	return g.value(pick(g, fieldNames[:8]))
}

// inZone writes a time in one of several zones.
func (g Generator) inZone(t time.Time) string {
	if t.Year() > 0 && t.Year() < 9999 {
		t = t.In(time.FixedZone("", 1800*(g.IntN(9)-4)))
	}
	return t.Format(time.RFC3339Nano)
}

// ID returns the id of row i. Most are integers.
func ID(i int) string {
	return []string{"", "", "", "-", "0", "doc-number-"}[i%6] + strconv.Itoa(i)
}

// Row returns the fields of row i, as they are stored.
func (g Generator) Row(i int) Object {
	row := Object{}
	for field, oneIn := range oneIn {
		name := fieldNames[field]
		if g.IntN(oneIn) == 0 && (name != "run" || i*20/g.Rows == 7) && (name != "nearlyAll" || i%997 != 5) {
			row[name] = g.value(name)
		}
	}
	return row
}

func (g Generator) operand(field string) any {
	if g.IntN(8) == 0 {
		field = "mixed"
	}
	switch v := g.value(field).(type) {
	case float64:
		return exponent(v)
	case time.Time:
		return g.inZone(v)
	case []string:
		return g.text()
	case []any:
		return g.operand("mixed")
	default:
		return v
	}
}

func (g Generator) test(field string, depth int) any {
	ops := Object{}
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

// Filter returns a filter that is nested at most so deep.
func (g Generator) Filter(depth int) Object { return g.filter(fieldNames, depth) }

// memberNames are what an $elemMatch asks about. The empty one is the member itself.
var memberNames = []string{"", "a", "a", "b", "b.c"}

func (g Generator) filter(names []string, depth int) Object {
	f := Object{}
	for range 1 + g.IntN(4)/3 {
		switch choice := g.IntN(7); {
		case depth == 0 || choice < 3:
			field := pick(g, names)
			test := g.test(field, depth)
			if ops, ok := test.(Object); field != "" {
				f[field] = test
			} else if ok {
				delete(ops, "$not") // which takes a whole filter here
				return ops
			}
		case choice == 3:
			f["$not"] = g.filter(names, depth-1)
		case choice == 4:
			list := pick(g, []string{"parts", "parts", "tags", "scalars", "parts.a", "mixed", "a", "id"})
			f[list] = Object{"$elemMatch": g.filter(memberNames, depth-1)}
		default:
			parts := []Object{}
			for range g.IntN(4) {
				parts = append(parts, g.filter(names, depth-1))
			}
			f[pick(g, []string{"$and", "$or"})] = parts
		}
	}
	return f
}
