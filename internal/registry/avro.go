package registry

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/twmb/avro"

	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/table"
)

// avroLogicalTypes are read as their plain numbers and bytes, and then converted as the same types of Connect's are.
var avroLogicalTypes = map[string]string{
	"decimal": connect.Decimal, "date": connect.Date, "time-millis": connect.Time, "time-micros": connect.MicroTime,
	"timestamp-millis": connect.Timestamp, "timestamp-micros": connect.MicroTimestamp, "timestamp-nanos": connect.NanoTimestamp,
	"local-timestamp-millis": connect.Timestamp, "local-timestamp-micros": connect.MicroTimestamp, "local-timestamp-nanos": connect.NanoTimestamp,
}

var avroTypes = map[string]string{"int": "int32", "long": "int64", "record": "struct", "enum": "string", "fixed": "bytes"}

func compileAvro(text string, references []reference) (format, error) {
	var opts []avro.SchemaOpt
	for name := range avroLogicalTypes {
		opts = append(opts, avro.CustomType{LogicalType: name})
	}
	var cache avro.SchemaCache
	var parsed *avro.Schema
	for _, r := range append(references, reference{text: text}) {
		var err error
		if parsed, err = cache.Parse(r.text, opts...); err != nil {
			return nil, err
		}
	}
	schema := avroNames{}.convert(parsed.Root())
	target := goType(parsed.Root().ExpandReferences(), typedDepth)
	return func(_ []int, payload []byte) ([]byte, *connect.Schema, error) {
		v := reflect.New(target).Interface()
		if rest, err := parsed.Decode(payload, v); err != nil {
			return nil, nil, err
		} else if len(rest) > 0 {
			return nil, nil, fmt.Errorf("%d bytes follow the end", len(rest))
		}
		text, err := toJSON(v)
		return text, schema, err
	}, nil
}

// typedDepth reaches a vector in an object, in the row of a change event.
const typedDepth = 3

// goType returns the type to decode into. It is any, except on the way to lists of floats, each of whose elements would
// then take an allocation.
func goType(n *avro.SchemaNode, depth int) reflect.Type {
	switch {
	case n.Type == "array" && n.Items.Type == "float":
		return reflect.TypeFor[[]float32]()
	case n.Type == "array" && n.Items.Type == "double":
		return reflect.TypeFor[[]float64]()
	case n.Type == "record" && depth > 0:
		var members []reflect.StructField
		for i, f := range n.Fields {
			tag := reflect.StructTag(fmt.Sprintf("avro:%q json:%[1]q", f.Name))
			members = append(members, reflect.StructField{Name: fmt.Sprint("F", i), Type: goType(&f.Type, depth-1), Tag: tag})
		}
		return reflect.StructOf(members)
	case len(n.Branches) == 2 && len(notNull(n)) == 1:
		if t := goType(&notNull(n)[0], depth); t.Kind() != reflect.Interface {
			return reflect.PointerTo(t)
		}
	}
	return reflect.TypeFor[any]()
}

func notNull(union *avro.SchemaNode) []avro.SchemaNode {
	return slices.DeleteFunc(slices.Clone(union.Branches), func(n avro.SchemaNode) bool { return n.Type == "null" })
}

// avroNames has the named types so far, by their full names.
type avroNames map[string]*connect.Schema

func (named avroNames) convert(n *avro.SchemaNode) *connect.Schema {
	if n == nil {
		return nil
	} else if earlier := named[n.Type]; earlier != nil {
		return earlier
	} else if n.Branches != nil {
		return named.convertUnion(n)
	}
	s := &connect.Schema{Type: cmp.Or(avroTypes[n.Type], n.Type), Default: n.Props["connect.default"], Members: map[string]*connect.Schema{}}
	if n.Name != "" {
		// A later use may leave out the namespace, if that is its own.
		s.Name = strings.TrimPrefix(n.Namespace+"."+n.Name[strings.LastIndex(n.Name, ".")+1:], ".")
		named[s.Name], named[n.Name] = s, s
	}
	if name, ok := n.Props["connect.name"].(string); ok {
		s.Name = name
	}
	if name := avroLogicalTypes[n.LogicalType]; name != "" && n.OkLogicalType() {
		s.Name, s.Parameters = name, map[string]string{"scale": strconv.Itoa(n.Scale)}
	}
	s.Items, s.Values = named.convert(n.Items), named.convert(n.Values)
	s.Pack()
	for _, f := range n.Fields {
		s.Members[f.Name] = named.convert(&f.Type)
	}
	return s
}

// convertUnion returns the schema of one branch. That is the first with a logical type whose values cannot be taken for
// another branch's, since JSON does not say which a value came from.
func (named avroNames) convertUnion(n *avro.SchemaNode) (chosen *connect.Schema) {
	shapes := map[string]string{"int32": "number", "int64": "number", "float": "number", "double": "number", "bytes": "string", "map": "struct"}
	byShape := map[string][]*connect.Schema{}
	for _, branch := range notNull(n) {
		s := named.convert(&branch)
		shape := cmp.Or(shapes[s.Type], s.Type)
		byShape[shape] = append(byShape[shape], s)
	}
	for _, shape := range slices.Sorted(maps.Keys(byShape)) {
		if same := byShape[shape]; len(same) == 1 && (chosen == nil || chosen.Name == "") {
			chosen = same[0]
		}
	}
	if chosen == nil {
		return nil
	}
	optional := *chosen // which shares its members, also those that a recursive type has yet to get
	optional.Optional = true
	if len(byShape) > 1 { // and so a string is not packed floats, or a NaN
		optional.Packed = table.Number{}
		optional.Type = ""
	}
	return &optional
}
