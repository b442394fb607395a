//go:build integration

package debezium

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// A row has a value for each column that is not null, in the types of encoding/json. That of an object is its members
// by dotted name, which is how Cairn returns them.
type row map[string]any

// answers is what PostgreSQL says about the wide table.
type answers struct {
	rows map[string]row
	// passing has the keys that pass each of the filters.
	passing [][]string
	// nearest has the keys of the rows with a vector, in order of cosine distance from the probe.
	nearest []string
}

// probe is the vector that is searched for.
var probe = func() []float32 {
	v := make([]float32, dim)
	v[0], v[1] = 1, 2
	return v
}()

func (p *pipeline) ask() answers {
	var selected, passing []string
	for _, c := range columns {
		if c.name != excludedColumn {
			selected = append(selected, strings.ReplaceAll(cmp.Or(c.field, "$"), "$", c.name)+" AS "+c.name)
		}
	}
	for _, f := range filters {
		passing = append(passing, "(SELECT jsonb_agg(sku ORDER BY sku) FROM items WHERE "+f.sql+")")
	}
	text := p.sql(fmt.Sprintf(`SELECT jsonb_build_object(
		'Rows', (SELECT jsonb_object_agg(sku, jsonb_strip_nulls(to_jsonb(r) - 'sku')) FROM (SELECT sku, %s FROM items) r),
		'Passing', jsonb_build_array(%s),
		'Nearest', (SELECT jsonb_agg(sku ORDER BY meaning <=> '%s') FROM items WHERE meaning IS NOT NULL))`,
		strings.Join(selected, ", "), strings.Join(passing, ", "), must.Get(json.Marshal(probe))))
	var reply struct {
		Rows    map[string]map[string]any
		Passing [][]string
		Nearest []string
	}
	must.OK(p, json.Unmarshal([]byte(strings.ReplaceAll(text, "0001-01-01T00:00:00+00:00 BC", "0000-01-01T00:00:00Z")), &reply))
	a := answers{map[string]row{}, reply.Passing, reply.Nearest}
	for key, values := range reply.Rows {
		a.rows[key] = asRow(values)
	}
	return a
}

// asRow takes values from JSON, with objects either nested or as dotted names.
func asRow(values map[string]any) row {
	r := row{}
	var add func(name string, v any)
	add = func(name string, v any) {
		if object, ok := v.(map[string]any); ok {
			for member, v := range object {
				add(name+"."+member, v)
			}
			return
		}
		if t, err := time.Parse(time.RFC3339Nano, asText(v)); err == nil {
			v = t.UTC().Format(time.RFC3339Nano)
		}
		column, member, nested := strings.Cut(name, ".")
		if !nested {
			r[column] = v
			return
		}
		if r[column] == nil {
			r[column] = map[string]any{}
		}
		r[column].(map[string]any)[member] = v
	}
	for name, v := range values {
		add(name, v)
	}
	return r
}

func asText(v any) string {
	text, _ := v.(string)
	return text
}

func throughJSON[T any](v any) (same T) {
	if err := json.Unmarshal(must.Get(json.Marshal(v)), &same); err != nil {
		panic(err)
	}
	return same
}
