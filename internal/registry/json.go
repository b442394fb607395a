package registry

import (
	"cmp"
	"encoding/base64"
	"math/big"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/twmb/avro"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/section"
)

// toJSON writes a decoded value as Connect's JSON converter would, except that typed lists of floats are packed: see connect.Schema.
func toJSON(v any) ([]byte, error) { return json.Marshal(v, jsonOptions) }

// A string that is not UTF-8 would come out changed, so it is an error.
var jsonOptions = json.WithMarshalers(json.JoinMarshalers(
	json.MarshalToFunc(packed[float32]), json.MarshalToFunc(packed[float64]),
	json.MarshalToFunc(func(e *jsontext.Encoder, x float64) error { return e.WriteToken(jsontext.Float(x)) }),
	json.MarshalToFunc(func(e *jsontext.Encoder, x float32) error { return e.WriteToken(jsontext.Float(fields.Widen(x))) }),
	json.MarshalFunc(func(t time.Time) ([]byte, error) { return table.AppendJSON(nil, connect.Clamp(t)), nil }),
	json.MarshalFunc(func(id [16]byte) ([]byte, error) { return table.AppendJSON(nil, table.UUID(id[:])), nil }),
	json.MarshalFunc(func(r *big.Rat) ([]byte, error) {
		digits, _ := r.FloatPrec() // it came from decimal digits
		return []byte(r.FloatString(digits)), nil
	}),
	json.MarshalFunc(func(d avro.Duration) ([]byte, error) {
		return table.AppendJSON(nil, float64(d.Months)*connect.MonthSeconds+float64(d.Days)*connect.DaySeconds+float64(d.Milliseconds)/1e3), nil
	}),
))

func packed[T float32 | float64](e *jsontext.Encoder, list []T) error {
	return e.WriteValue(append(base64.StdEncoding.AppendEncode(append(e.AvailableBuffer(), '"'), section.Bytes(list)), '"'))
}

// jsonSchema is what matters here of a JSON Schema. Connect's converter puts the name of a logical type in the title.
type jsonSchema struct {
	Title       string                 `json:"title"`
	Type        any                    `json:"type"`
	Ref         string                 `json:"$ref"`
	Parameters  map[string]string      `json:"connect.parameters"`
	ConnectType string                 `json:"connect.type"`
	Properties  map[string]*jsonSchema `json:"properties"`
	Items       *jsonSchema            `json:"items"`
	OneOf       []*jsonSchema          `json:"oneOf"`
	Definitions map[string]*jsonSchema `json:"definitions"`

	converted *connect.Schema
}

// UnmarshalJSON passes over the forms that say nothing about logical types, such as true, or a list of items.
func (s *jsonSchema) UnmarshalJSON(text []byte) error {
	type plain jsonSchema
	if json.Unmarshal(text, (*plain)(s)) != nil {
		*s = jsonSchema{}
	}
	return nil
}

func compileJSONSchema(text string, references []reference) (format, error) {
	named := map[string]*jsonSchema{}
	for _, r := range append(references, reference{"#", text}) {
		s := new(jsonSchema)
		if err := json.Unmarshal([]byte(r.text), s); err != nil {
			return nil, err
		}
		named[r.name] = s
		for name, definition := range s.Definitions {
			named["#/definitions/"+name] = definition
		}
	}
	schema := named["#"].convert(named)
	return func(_ []int, payload []byte) ([]byte, *connect.Schema, error) { return payload, schema, nil }, nil
}

var connectFloats = map[string]string{"float32": "float", "float64": "double"}

func (s *jsonSchema) convert(named map[string]*jsonSchema) *connect.Schema {
	if s == nil {
		return nil
	} else if s.converted != nil {
		return s.converted
	}
	typ, _ := s.Type.(string)
	c := &connect.Schema{Type: cmp.Or(connectFloats[s.ConnectType], s.ConnectType, typ), Name: s.Title, Parameters: s.Parameters, Optional: true}
	s.converted = c
	branches := slices.DeleteFunc(slices.Clone(s.OneOf), func(branch *jsonSchema) bool { return branch == nil || branch.Type == "null" })
	if s.Ref != "" {
		s.converted = named[s.Ref].convert(named)
	} else if len(branches) == 1 {
		s.converted = branches[0].convert(named)
	}
	c.Items, c.Members = s.Items.convert(named), map[string]*connect.Schema{}
	for name, member := range s.Properties {
		c.Members[name] = member.convert(named)
	}
	return s.converted
}
