//go:build integration

package debezium

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// large says what an update has in place of a value that it did not change, if that is stored out of line and the table
// has the default replica identity.
type large int

const (
	never large = iota
	asPlaceholder
	asNull
)

// A column of the wide table. Its key is sku.
type column struct {
	name, typ string
	value     func(r *rand.Rand) string // as SQL
	// field is SQL for what Cairn should return, if that is not just the column. It has $ for the column.
	field string
	large large
	// needsSchema means that JSON alone does not tell the column's type.
	needsSchema bool
}

const (
	dim                          = 1536
	vectorColumn, excludedColumn = "meaning", "old_meaning"
	// Infinite times become the first and the last that a field can hold.
	asTime = `CASE WHEN $ IS NOT NULL THEN least(greatest($::timestamptz, '0001-01-01 BC'), '9999-12-31 23:59:59.999999') END`
)

var columns = []column{
	{name: "price", typ: "numeric(10,2)", value: func(r *rand.Rand) string { return fmt.Sprintf("%.2f", r.Float64()*70-10) }},
	{name: "ratio", typ: "numeric", value: oneOf("0", "42", "-0.000125", "12345.678", "1e15", "2.50")},
	{name: "stock", typ: "int", value: func(r *rand.Rand) string { return fmt.Sprint(r.IntN(100)) }},
	{name: "rating", typ: "real", value: oneOf("4.7", "0.1", "3", "-2.5e-7")},
	{name: "public", typ: "bool", value: oneOf("true", "false")},
	{name: "colour", typ: "text DEFAULT 'grey'", value: oneOf("'red'", "'blue'", "''", "DEFAULT")},
	{name: "changed", typ: "timestamptz", value: func(r *rand.Rand) string { return "'" + instant(r) + "+05:30'" }},
	{name: "added", typ: "timestamp", value: timeOrInfinity(instant), field: asTime, needsSchema: true},
	{name: "expires", typ: "timestamptz", value: timeOrInfinity(instant), field: asTime, needsSchema: true},
	{name: "released", typ: "date", value: timeOrInfinity(date), field: asTime, needsSchema: true},
	{name: "opens", typ: "time", value: oneOf("'09:30'", "'00:00'", "'23:59:59.25'"), needsSchema: true},
	{name: "warranty", typ: "interval", value: oneOf("'2 years'", "'3 days 04:05:06.5'", "'-90 minutes'", "'0'"), field: "extract(epoch FROM $)", needsSchema: true},
	{name: "specs", typ: "jsonb", value: specs, large: asPlaceholder, needsSchema: true},
	{name: "labels", typ: "hstore", value: labels, large: asPlaceholder, needsSchema: true},
	{name: "body", typ: "text", value: func(r *rand.Rand) string { return "'" + noise(r, size(r, 4096)) + "'" }, large: asPlaceholder},
	{name: "image", typ: "bytea", value: func(r *rand.Rand) string { return "'" + noise(r, size(r, 4096)) + "'" },
		field: `translate(encode($, 'base64'), E'\n', '')`, large: asPlaceholder},
	{name: "tags", typ: "text[]", value: array(200, func(r *rand.Rand) string { return oneOf("new", "sale", noise(r, 40))(r) + oneOf("", noise(r, 20))(r) }), large: asPlaceholder},
	{name: "acl", typ: "int[]", value: array(1000, func(r *rand.Rand) string { return fmt.Sprint(r.Int32()) }), large: asPlaceholder},
	{name: "readers", typ: "uuid[]", value: array(250, uuid), large: asPlaceholder},
	{name: "weights", typ: "float8[]", value: array(500, func(r *rand.Rand) string { return fmt.Sprint(r.Float64()) }), large: asNull},
	{name: "fits", typ: "fit[]", value: array(4000, oneOf("XS", "S", "M", "L", "XL")), large: asNull},
	{name: vectorColumn, typ: "vector(1536)", value: vector, field: "$::real[]", large: asNull},
	{name: excludedColumn, typ: "vector(1536)", value: vector, large: asNull},
}

const createTypes = "CREATE EXTENSION hstore; CREATE TYPE fit AS ENUM ('XS', 'S', 'M', 'L', 'XL');"

func createTable(name string) string {
	definitions := []string{"sku uuid PRIMARY KEY"}
	for _, c := range columns {
		definitions = append(definitions, c.name+" "+c.typ)
	}
	return fmt.Sprintf("CREATE TABLE %s (%s);\n", name, strings.Join(definitions, ", "))
}

// A filter is one condition in both languages, about one column.
type filter struct{ column, cairn, sql string }

var filters = []filter{
	{"price", `{"price": {"$lt": 30}}`, "price < 30"},
	{"ratio", `{"ratio": {"$gt": 0, "$lte": 42}}`, "ratio > 0 AND ratio <= 42"},
	{"rating", `{"rating": 4.7}`, "rating = '4.7'"},
	{"public", `{"public": true}`, "public"},
	{"colour", `{"colour": null}`, "colour IS NULL"},
	{"changed", `{"changed": {"$gte": "2024-01-01T02:00:00+02:00"}}`, "changed >= '2024-01-01T02:00:00+02:00'"},
	{"added", `{"added": {"$lt": "2024-01-01"}}`, "added < '2024-01-01'"},
	{"released", `{"released": {"$gt": "2024-01-01"}}`, "released > '2024-01-01'"},
	{"opens", `{"opens": {"$gte": "09:00"}}`, "opens >= '09:00'"},
	{"warranty", `{"warranty": {"$gt": 86400}}`, "warranty > '1 day'"},
	{"specs", `{"specs.size.eu": {"$gte": 40}}`, "(specs #>> '{size,eu}')::int >= 40"},
	{"specs", `{"specs.variants": {"$elemMatch": {"colour": "red", "fit": "L"}}}`, `specs @> '{"variants": [{"colour": "red", "fit": "L"}]}'`},
	{"labels", `{"labels.lang": "en"}`, "labels -> 'lang' = 'en'"},
	{"tags", `{"tags": "sale"}`, "'sale' = ANY(tags)"},
	{"acl", `{"acl": 95}`, "95 = ANY(acl)"}, // the first member of the placeholder
	{"acl", `{"acl": {"$lt": 500000000}}`, "500000000 > ANY(acl)"},
	{"weights", `{"weights": {"$exists": true}}`, "weights IS NOT NULL"},
}

func oneOf(choices ...string) func(*rand.Rand) string {
	return func(r *rand.Rand) string { return choices[r.IntN(len(choices))] }
}

// size is mostly one that PostgreSQL stores out of line, and otherwise tiny.
func size(r *rand.Rand, outOfLine int) int {
	if r.IntN(3) == 0 {
		return r.IntN(3)
	}
	return outOfLine
}

// noise is text that PostgreSQL cannot compress.
func noise(r *rand.Rand, n int) string {
	const alphabet = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	text := make([]byte, n)
	for i := range text {
		text[i] = alphabet[r.IntN(len(alphabet))]
	}
	return string(text)
}

func uuid(r *rand.Rand) string {
	return fmt.Sprintf("%08x-%04x-%04x-%04x-%012x", r.Uint32(), r.IntN(1<<16), r.IntN(1<<16), r.IntN(1<<16), r.Int64N(1<<48))
}

func date(r *rand.Rand) string {
	return fmt.Sprintf("%s-%02d-%02d", oneOf("1969", "2023", "2024", "2400")(r), 1+r.IntN(12), 1+r.IntN(28))
}

func instant(r *rand.Rand) string {
	return fmt.Sprintf("%s %02d:%02d:00.%06d", date(r), r.IntN(24), r.IntN(60), r.IntN(2)*r.IntN(1e6))
}

func timeOrInfinity(finite func(*rand.Rand) string) func(*rand.Rand) string {
	return func(r *rand.Rand) string {
		return "'" + oneOf("infinity", "-infinity", finite(r), finite(r), finite(r), finite(r))(r) + "'"
	}
}

func joined(n int, member func() string) string {
	members := make([]string, n)
	for i := range members {
		members[i] = member()
	}
	return strings.Join(members, ",")
}

func array(outOfLine int, member func(*rand.Rand) string) func(*rand.Rand) string {
	return func(r *rand.Rand) string {
		return "'{" + joined(size(r, outOfLine), func() string { return member(r) }) + "}'"
	}
}

func vector(r *rand.Rand) string {
	return "'[" + joined(dim, func() string { return fmt.Sprint(float32(r.NormFloat64())) }) + "]'"
}

// specs has other members each time, so that those of an old value would show.
func specs(r *rand.Rand) string {
	variant := func() string {
		return fmt.Sprintf(`{"colour": %q, "fit": %q}`, oneOf("red", "blue")(r), oneOf("S", "L")(r))
	}
	return fmt.Sprintf(`'{"size": {"eu": %d}, "variants": [%s], "%s": "%s", "maker": %s}'`,
		36+r.IntN(8), joined(r.IntN(4), variant), oneOf("notes", "manual")(r), noise(r, size(r, 4096)), oneOf("null", `"Zoë"`, "1.5", `["a", 1]`)(r))
}

func labels(r *rand.Rand) string {
	return fmt.Sprintf(`'lang => %s, %s => "%s"'`, oneOf("en", "de", "NULL")(r), oneOf("a", "b")(r), noise(r, size(r, 4096)))
}
