package registry

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"strings"
	"sync"

	"github.com/bufbuild/protocompile"
	"github.com/bufbuild/protocompile/walk"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/message"
)

func compileProtobuf(text string, references []reference) (format, error) {
	const root = "(the schema).proto"
	sources := map[string]string{root: text}
	for name, body := range builtIn {
		sources[name] = `syntax = "proto3"; ` + body
	}
	for _, r := range references {
		sources[r.name] = r.text
	}
	compiler := protocompile.Compiler{Resolver: protocompile.WithStandardImports(protocompile.ResolverFunc(
		func(name string) (protocompile.SearchResult, error) { return findProto(name, sources) }))}
	files, err := compiler.Compile(context.Background(), root)
	if err != nil {
		return nil, err
	}
	var schemas sync.Map // by message
	return func(indexes []int, payload []byte) (message.Payload, error) {
		if len(payload) > maxPayload {
			return message.Payload{}, errPayload
		}
		var d protoreflect.MessageDescriptor
		messages := files[0].Messages()
		for _, i := range indexes {
			if i < 0 || i >= messages.Len() {
				return message.Payload{}, fmt.Errorf("the schema has no message %v", indexes)
			}
			d = messages.Get(i)
			messages = d.Messages()
		}
		m := dynamicpb.NewMessage(d)
		if err := unmarshal(payload, m); err != nil {
			return message.Payload{}, err
		}
		schema, known := schemas.Load(d)
		if !known {
			schema, _ = schemas.LoadOrStore(d, protoNames{}.convert(d))
		}
		return toJSON(m, schema.(*connect.Schema))
	}, nil
}

// unmarshal outlasts the library's panic at a map entry whose key comes again with another wire type.
func unmarshal(payload []byte, m proto.Message) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("it is malformed: %v", cause)
		}
	}()
	return proto.UnmarshalOptions{RecursionLimit: 2 * fields.MaxNesting}.Unmarshal(payload, m)
}

// findProto takes a schema as source, or as base64 of its descriptor, which is how some clients register it.
func findProto(name string, sources map[string]string) (protocompile.SearchResult, error) {
	text, ok := sources[name]
	if !ok {
		return protocompile.SearchResult{}, fmt.Errorf("the schema imports %q, and has no reference to it", name)
	}
	encoded, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return protocompile.SearchResult{Source: strings.NewReader(text)}, nil
	}
	file := new(descriptorpb.FileDescriptorProto)
	if err := proto.Unmarshal(encoded, file); err != nil {
		return protocompile.SearchResult{}, err
	}
	file.Name = &name
	// The compiler needs each field to have a name for JSON, which generated code leaves out.
	return protocompile.SearchResult{Proto: file}, walk.DescriptorProtos(file, func(_ protoreflect.FullName, d proto.Message) error {
		if f, ok := d.(*descriptorpb.FieldDescriptorProto); ok && f.JsonName == nil && f.Extendee == nil {
			f.JsonName = f.Name
		}
		return nil
	})
}

// protoNames has the messages so far.
type protoNames map[protoreflect.FullName]*connect.Schema

func (named protoNames) convert(d protoreflect.MessageDescriptor) *connect.Schema {
	if earlier := named[d.FullName()]; earlier != nil {
		return earlier
	}
	s := &connect.Schema{Type: "struct", Optional: true, Members: map[string]*connect.Schema{}}
	if d.FullName() == "confluent.type.Decimal" || d.Name() == "VariableScaleDecimal" {
		s.Name = connect.VariableDecimal
	}
	named[d.FullName()] = s
	for i := range d.Fields().Len() {
		f := d.Fields().Get(i)
		member := named.convertField(f)
		if f.IsMap() {
			member = &connect.Schema{Type: "map", Values: named.convertField(f.MapValue())}
		} else if f.IsList() {
			member = &connect.Schema{Type: "array", Items: member}
			member.Pack()
		}
		s.Members[string(f.Name())] = member
	}
	return s
}

func (named protoNames) convertField(f protoreflect.FieldDescriptor) *connect.Schema {
	s := connect.Schema{Type: f.Kind().String(), Optional: f.HasPresence()}
	if f.Message() != nil {
		s = *named.convert(f.Message())
	}
	s.Name = cmp.Or(s.Name, connectName(f))
	return &s
}

// connectName returns the logical type that Connect's converter has put in a field's options, if any.
func connectName(f protoreflect.FieldDescriptor) (name string) {
	imports := f.ParentFile().Imports()
	for i := range imports.Len() {
		extension := imports.Get(i).Extensions().ByName("field_meta")
		if extension == nil || extension.FullName() != "confluent.field_meta" {
			continue
		}
		// Options from a descriptor are still bytes, and those from source are not.
		types, typ := new(protoregistry.Types), dynamicpb.NewExtensionType(extension)
		options := new(descriptorpb.FieldOptions)
		encoded, err := proto.Marshal(f.Options())
		if cmp.Or(err, types.RegisterExtension(typ), proto.UnmarshalOptions{Resolver: types}.Unmarshal(encoded, options)) == nil {
			meta, _ := messageValue(options.ProtoReflect().Get(typ.TypeDescriptor()).Message()).(map[string]any)
			params, _ := meta["params"].(map[string]any)
			name, _ = params["connect.name"].(string)
		}
	}
	return name
}
