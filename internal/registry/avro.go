package registry

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/twmb/avro"

	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/message"
)

// avroLogicalTypes are read as their plain numbers and bytes, and then converted as the same types of Connect's are.
var avroLogicalTypes = map[string]string{
	"decimal": connect.Decimal, "date": connect.Date, "time-millis": connect.Time, "time-micros": connect.MicroTime,
	"timestamp-millis": connect.Timestamp, "timestamp-micros": connect.MicroTimestamp, "timestamp-nanos": connect.NanoTimestamp,
	"local-timestamp-millis": connect.Timestamp, "local-timestamp-micros": connect.MicroTimestamp, "local-timestamp-nanos": connect.NanoTimestamp,
}

var avroTypes = map[string]string{"int": "int32", "long": "int64", "record": "struct", "enum": "string", "fixed": "bytes"}

func compileAvro(text string, references []reference) (format, error) {
	parse := func(opts ...avro.SchemaOpt) (parsed *avro.Schema, err error) {
		var cache avro.SchemaCache
		for _, r := range append(references, reference{text: text}) {
			// Connect takes namespaces from topics' names, hyphens and all.
			if parsed, err = cache.Parse(withoutDefaults(r.text), append(opts, avro.WithLaxNames(nil))...); err != nil {
				return nil, err
			}
		}
		return parsed, nil
	}
	var plain []avro.SchemaOpt
	for name := range avroLogicalTypes {
		plain = append(plain, avro.CustomType{LogicalType: name})
	}
	parsed, err := parse(plain...)
	if err != nil {
		return nil, err
	}
	root, converter := parsed.Root().ExpandReferences(), avroConverter{named: map[string]*connect.Schema{}, logicalTypes: avroLogicalTypes}
	if contains(root, func(n *avro.SchemaNode) bool { return n.Type == "array" && takesNoBytes(n.Items) }) {
		return nil, errors.New("it has an array of items that take no bytes, so a small message could fill the memory")
	}
	// JSON does not say which of a union's branches a value came from. So the library, which knows, converts the values.
	if contains(root, func(n *avro.SchemaNode) bool { return len(notNull(n)) > 1 }) {
		converter.logicalTypes = nil
		if parsed, err = parse(); err != nil {
			return nil, err
		}
	}
	schema, target := converter.convert(parsed.Root()), goType(root, typedDepth)
	return func(_ []int, payload []byte) (message.Payload, error) {
		if len(payload) > maxPayload {
			return message.Payload{}, errPayload
		}
		v := reflect.New(target).Interface()
		if rest, err := parsed.Decode(payload, v); err != nil {
			return message.Payload{}, err
		} else if len(rest) > 0 {
			return message.Payload{}, fmt.Errorf("%d bytes follow the end", len(rest))
		}
		return toJSON(v, schema)
	}, nil
}

// withoutDefaults drops what a writer's schema has no use for. Registries hold defaults that do not fit their types.
func withoutDefaults(text string) string {
	var drop func(v any)
	drop = func(v any) {
		switch v := v.(type) {
		case map[string]any:
			delete(v, "default")
			for _, member := range v {
				drop(member)
			}
		case []any:
			for _, item := range v {
				drop(item)
			}
		}
	}
	var schema any
	if json.Unmarshal([]byte(text), &schema) != nil {
		return text // for the library to explain
	}
	drop(schema)
	plain, _ := json.Marshal(schema) // it has just been read
	return string(plain)
}

// contains reports whether n or a type inside it matches.
func contains(n *avro.SchemaNode, matches func(*avro.SchemaNode) bool) bool {
	return n != nil && (matches(n) || contains(n.Items, matches) || contains(n.Values, matches) ||
		slices.ContainsFunc(n.Branches, func(branch avro.SchemaNode) bool { return contains(&branch, matches) }) ||
		slices.ContainsFunc(n.Fields, func(f avro.SchemaField) bool { return contains(&f.Type, matches) }))
}

func takesNoBytes(n *avro.SchemaNode) bool {
	return !contains(n, func(n *avro.SchemaNode) bool {
		return n.Type != "null" && n.Type != "record" && (n.Type != "fixed" || n.Size > 0)
	})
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
	case n.Type == "record" && depth > 0 && !slices.ContainsFunc(n.Fields, func(f avro.SchemaField) bool { return !fitsTag(f.Name) }):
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

var fitsTag = regexp.MustCompile(`^[A-Za-z_]\w*$`).MatchString

func notNull(union *avro.SchemaNode) []avro.SchemaNode {
	return slices.DeleteFunc(slices.Clone(union.Branches), func(n avro.SchemaNode) bool { return n.Type == "null" })
}

// avroConverter puts an Avro schema in Connect's terms.
type avroConverter struct {
	named        map[string]*connect.Schema // the types so far, by their full names
	logicalTypes map[string]string          // those that the library leaves plain
	namespace    string                     // of the enclosing record, with a dot after it if there is one
}

func (c avroConverter) convert(n *avro.SchemaNode) *connect.Schema {
	if n == nil {
		return nil
	} else if earlier := cmp.Or(c.named[c.namespace+n.Type], c.named[n.Type]); earlier != nil {
		return earlier
	} else if n.Branches != nil {
		return c.convertUnion(n)
	}
	s := &connect.Schema{Type: cmp.Or(avroTypes[n.Type], n.Type), Default: n.Props["connect.default"], Members: map[string]*connect.Schema{}}
	if n.Type == "record" || n.Type == "enum" || n.Type == "fixed" {
		if s.Name = n.Name; n.Namespace != "" && !strings.Contains(n.Name, ".") {
			s.Name = n.Namespace + "." + n.Name
		}
		c.named[s.Name], c.namespace = s, s.Name[:strings.LastIndex(s.Name, ".")+1]
	}
	if avroLogicalTypes[n.LogicalType] != "" && n.OkLogicalType() {
		s.Name, s.Parameters = c.logicalTypes[n.LogicalType], map[string]string{"scale": strconv.Itoa(n.Scale)}
	} else if name, ok := n.Props["connect.name"].(string); ok {
		parameters, _ := n.Props["connect.parameters"].(map[string]any)
		scale, _ := parameters["scale"].(string)
		s.Name, s.Parameters = name, map[string]string{"scale": scale}
	}
	s.Items, s.Values = c.convert(n.Items), c.convert(n.Values)
	s.Pack()
	for _, f := range n.Fields {
		s.Members[f.Name] = c.convert(&f.Type)
	}
	return s
}

// convertUnion returns a schema that says nothing, unless there is only one branch beside null.
func (c avroConverter) convertUnion(n *avro.SchemaNode) *connect.Schema {
	var s connect.Schema
	branches := notNull(n)
	for _, branch := range branches { // any of which may define a name
		if converted := c.convert(&branch); len(branches) == 1 {
			s = *converted // which shares its members, also those that a recursive type has yet to get
		}
	}
	s.Optional = true
	return &s
}
