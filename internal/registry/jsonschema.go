package registry

import (
	"cmp"
	"errors"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/message"
)

// jsonSchema is what matters here of a JSON Schema. Connect's converter puts the name of a logical type in the title.
type jsonSchema struct {
	Title       string                 `json:"title"`
	Type        any                    `json:"type"`
	Ref         string                 `json:"$ref"`
	Parameters  map[string]string      `json:"connect.parameters"`
	ConnectType string                 `json:"connect.type"`
	Properties  map[string]*jsonSchema `json:"properties"`
	Items       *jsonSchema            `json:"items"`
	Values      *jsonSchema            `json:"additionalProperties"`
	OneOf       []*jsonSchema          `json:"oneOf"`
	AnyOf       []*jsonSchema          `json:"anyOf"`
	Defs        map[string]*jsonSchema `json:"$defs"`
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
		for name, definition := range s.Defs {
			named["#/$defs/"+name] = definition
		}
	}
	schema := cmp.Or(named["#"].convert(named), new(connect.Schema))
	return func(_ []int, payload []byte) (message.Payload, error) {
		if !seemsJSON(payload) {
			return message.Payload{}, errors.New("that is a JSON Schema, and it is not JSON")
		}
		return message.Payload{Bytes: payload, Schema: schema}, nil
	}, nil
}

// seemsJSON looks only at the ends of an object or an array, which is parsed later.
func seemsJSON(b []byte) bool {
	return jsonfile.SpansMessage(b) || jsontext.Value(b).IsValid()
}

var connectTypes = map[string]string{"float32": "float", "float64": "double", "int32": "int32", "int64": "int64", "bytes": "bytes"}

func (s *jsonSchema) convert(named map[string]*jsonSchema) *connect.Schema {
	if s == nil {
		return nil
	} else if s.converted != nil {
		return s.converted
	}
	typ, _ := s.Type.(string)
	c := &connect.Schema{Type: cmp.Or(connectTypes[s.ConnectType], typ), Name: s.Title, Parameters: s.Parameters, Optional: true}
	s.converted = c
	branches := slices.DeleteFunc(slices.Concat(s.OneOf, s.AnyOf), func(branch *jsonSchema) bool { return branch == nil || branch.Type == "null" })
	if s.Ref != "" {
		s.converted = named[s.Ref].convert(named)
	} else if len(branches) == 1 {
		s.converted = branches[0].convert(named)
	}
	c.Items, c.Members = s.Items.convert(named), map[string]*connect.Schema{}
	if len(s.Properties) == 0 {
		c.Values = s.Values.convert(named)
	}
	for name, member := range s.Properties {
		c.Members[name] = member.convert(named)
	}
	return s.converted
}
