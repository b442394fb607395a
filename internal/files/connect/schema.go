// Package connect is Kafka Connect's schemas, and the values that their logical types stand for. Avro, Protobuf and JSON
// Schema are put in the same terms, so that each type is understood in one place.
package connect

import (
	"cmp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/cairn-search/cairn/internal/files/table"
)

// Schema describes a value, as Connect's JSON converter writes it. A nil Schema says nothing, and may be used.
type Schema struct {
	Type       string            `json:"type"`
	Name       string            `json:"name"` // of the logical type
	Parameters map[string]string `json:"parameters"`
	Optional   bool              `json:"optional"`
	Default    any               `json:"default"`
	// Field is the name of a struct's member.
	Field  string    `json:"field"`
	Fields []*Schema `json:"fields"`
	Items  *Schema   `json:"items"`
	Values *Schema   `json:"values"`
	// Members has the Fields by name. A schema that is not from Parse has only these, and may contain itself.
	Members map[string]*Schema `json:"-"`
	// Packed is set in an array of floats that may come as their bytes, beside the JSON, which is far quicker.
	Packed table.Number `json:"-"`
}

// Parse reads the schema beside a payload. It returns nil for anything else.
func Parse(text []byte) *Schema {
	var s *Schema
	if json.Unmarshal(text, &s) != nil {
		return nil
	}
	s.index()
	return s
}

func (s *Schema) index() {
	if s == nil {
		return
	}
	s.Items.index()
	s.Values.index()
	s.Members = make(map[string]*Schema, len(s.Fields))
	for _, member := range s.Fields {
		if member != nil {
			member.index()
			s.Members[member.Field] = member
		}
	}
}

// Pack sets Packed, if s is an array of floats.
func (s *Schema) Pack() {
	if s.Items != nil && !s.Items.Optional {
		s.Packed = map[string]table.Number{"float": table.Float32, "double": table.Float64}[s.Items.Type]
	}
}

// Member returns the schema of a member of a struct or a map.
func (s *Schema) Member(name string) *Schema {
	if s == nil {
		return nil
	}
	return cmp.Or(s.Values, s.Members[name])
}

// IsScalar reports whether a JSON object of this type is one value.
func (s *Schema) IsScalar() bool { return s != nil && s.Name == VariableDecimal }

// LacksPlaceholder reports whether Debezium sends null, and not its placeholder, for a large value of this type that a
// PostgreSQL update did not change.
func (s *Schema) LacksPlaceholder() bool {
	switch {
	case s == nil:
		return false
	case s.Items == nil:
		return slices.Contains([]string{"Bits", "SparseDoubleVector", "geometry.Geometry", "geometry.Geography"}, strings.TrimPrefix(s.Name, debeziumData))
	case s.Items.Type == "string":
		return strings.HasPrefix(s.Items.Name, debeziumTime) || s.Items.Name == debeziumData+"Enum"
	case s.Items.Type == "bytes":
		return s.Items.Name == Decimal
	}
	return s.Items.Type != "int32" && s.Items.Type != "int64" || strings.HasSuffix(s.Items.Name, "Timestamp") || strings.HasSuffix(s.Items.Name, "Time")
}
