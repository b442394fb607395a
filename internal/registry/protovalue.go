package registry

import (
	"cmp"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/cairn-search/cairn/internal/files/connect"
)

// messageValue returns a message as an object, or as the one value that its type is known to stand for.
func messageValue(m protoreflect.Message) any {
	d := m.Descriptor()
	if name := d.FullName(); name == "google.protobuf.Struct" || name == "google.protobuf.Value" || name == "google.protobuf.ListValue" {
		if text, err := protojson.Marshal(m.Interface()); err == nil {
			return jsontext.Value(text)
		}
		return nil // as for a NaN, which JSON cannot hold
	}
	object := make(map[string]any, d.Fields().Len())
	for i := range d.Fields().Len() {
		if f := d.Fields().Get(i); m.Has(f) || !f.HasPresence() {
			object[string(f.Name())] = fieldValue(f, m.Get(f))
		}
	}
	number := func(name string) int64 {
		n, _ := object[name].(int64)
		return n
	}
	switch d.FullName() {
	case "google.protobuf.Timestamp":
		return time.Unix(number("seconds"), number("nanos"))
	case "google.protobuf.Duration":
		return float64(number("seconds")) + float64(number("nanos"))/1e9
	case "google.type.Date":
		return time.Date(int(number("year")), time.Month(max(number("month"), 1)), int(max(number("day"), 1)), 0, 0, 0, 0, time.UTC)
	case "google.type.TimeOfDay":
		return connect.TimeOfDay(time.Duration(((number("hours")*60+number("minutes"))*60+number("seconds"))*1e9 + number("nanos")))
	case "google.type.Decimal":
		text, _ := object["value"].(string)
		return map[string]any{"$numberDecimal": cmp.Or(text, "0")}
	}
	if d.ParentFile().Path() == "google/protobuf/wrappers.proto" {
		return object["value"]
	}
	return object
}

func fieldValue(f protoreflect.FieldDescriptor, v protoreflect.Value) any {
	switch {
	case f.IsMap():
		object := map[string]any{}
		for key, member := range v.Map().Range {
			object[key.String()] = singleValue(f.MapValue(), member)
		}
		return object
	case !f.IsList():
		return singleValue(f, v)
	case (f.Kind() == protoreflect.FloatKind || f.Kind() == protoreflect.DoubleKind) && v.List().Len() == 0:
		return nil // a list has no null, so this is how a row has no vector
	case f.Kind() == protoreflect.FloatKind:
		return listOf(v, func(member protoreflect.Value) float32 { return float32(member.Float()) })
	case f.Kind() == protoreflect.DoubleKind:
		return listOf(v, protoreflect.Value.Float)
	}
	return listOf(v, func(member protoreflect.Value) any { return singleValue(f, member) })
}

func listOf[T any](v protoreflect.Value, convert func(protoreflect.Value) T) []T {
	list := make([]T, v.List().Len())
	for i := range list {
		list[i] = convert(v.List().Get(i))
	}
	return list
}

func singleValue(f protoreflect.FieldDescriptor, v protoreflect.Value) any {
	switch value := v.Interface().(type) {
	case protoreflect.Message:
		return value // which is converted as it is written, so that only one at a time has its defaults filled in
	case protoreflect.EnumNumber:
		if known := f.Enum().Values().ByNumber(value); known != nil {
			return string(known.Name())
		}
		return int64(value)
	case int32:
		return int64(value)
	default:
		return value
	}
}
