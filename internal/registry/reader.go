package registry

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/stream"
)

// Registries count their ids up from 1, or from 100,001. So an unknown one above this is stray bytes that start with a zero.
const maxLikelyID = 1 << 22

// Reader opens the messages of one topic.
type Reader struct {
	Registry *Registry
	Topic    string
	// Wait, if set, is given each request to run, so that it can let go of what others need meanwhile.
	Wait func(request func())
}

// Open returns a message with its key and value as JSON, if they are in a registry's format. What is wrong with either is in
// its Err. The error is for a registry that does not answer, and says nothing about the message.
func (r Reader) Open(ctx context.Context, m *stream.Message) (opened message.Message, err error) {
	opened.Header = m.Header
	if opened.Key, err = r.open(ctx, m.Key, m.Header("__key_schema_id"), keys); err == nil {
		opened.Value, err = r.open(ctx, m.Value, m.Header("__value_schema_id"), values)
	}
	return opened, err
}

// unknownSchema is the Err of a payload that may be sound: the registry may be the wrong one, or lag, or not be set.
type unknownSchema struct{ error }

// Lacks returns an error if an opened message is not to be rejected yet, because its schema may still turn up.
func (r Reader) Lacks(opened message.Message) error {
	for _, err := range []error{opened.Value.Err, opened.Key.Err} {
		if errors.As(err, new(unknownSchema)) && (r.Registry == nil || !r.Registry.skipUnknown) {
			return fmt.Errorf("%w; set --schema-registry to the registry that its producer uses, or reject such messages with --skip-unknown-schemas", err)
		}
	}
	return nil
}

// part is how the names of the subjects for a topic's keys or values end.
type part string

const keys, values part = "-key", "-value"

func (r Reader) open(ctx context.Context, data, header []byte, part part) (message.Payload, error) {
	var schema ref
	var err error
	payload := data
	if header == nil {
		id, framed := jsonfile.Frame(data)
		schema.id, payload = int(id), framed
	} else if schema.id, schema.guid, header, err = new(sr.ConfluentHeader).DecodeIDOrGUID(header); err != nil && data != nil {
		return message.Payload{Bytes: data, Err: fmt.Errorf("the header with its schema's id is malformed: %w", err)}, nil
	}
	// Java's Long has the zero of a frame too, and after it what may be any schema's id.
	mayBeLong := part == keys && header == nil && len(data) == 8
	if data == nil || schema == (ref{}) || !r.Registry.isSet() && (mayBeLong || seemsJSON(payload)) {
		return message.Payload{Bytes: data}, nil
	}
	e, err := r.Registry.lookUp(ctx, schema, mayBeLong, r.Wait)
	if err != nil {
		return message.Payload{}, fmt.Errorf("schema %v: %w", schema, err)
	}
	opened := e.read(payload, header)
	switch {
	case mayBeLong && (!r.mayUse(e, keys) || e.err == nil && opened.Err != nil):
		return message.Payload{Bytes: strconv.AppendInt(nil, int64(binary.BigEndian.Uint64(data)), 10), Schema: &connect.Schema{Type: "int64"}}, nil
	case opened.Err == nil && part == keys && opened.Lists != nil:
		opened.Err = errors.New("it holds a list, which is not an id")
	case opened.Err == nil:
		return opened, nil
	case e.err != nil && schema.id <= maxLikelyID:
		return message.Payload{Bytes: data, Err: unknownSchema{fmt.Errorf("schema %v: %w", schema, e.err)}}, nil
	case e.err == nil && schema.guid == "":
		// Another registry than the producer's has the same ids, for other schemas.
		if e, err = r.Registry.lookUp(ctx, schema, true, r.Wait); err != nil {
			return message.Payload{}, fmt.Errorf("schema %v: %w", schema, err)
		} else if len(e.subjects) > 0 && !r.mayUse(e, part) {
			err = fmt.Errorf("schema %v: the schema registry has it for %.200q, and it does not fit the message", schema, e.subjects[0])
			return message.Payload{Bytes: data, Err: unknownSchema{err}}, nil
		}
	}
	return message.Payload{Bytes: data, Err: fmt.Errorf("it cannot be read by schema %v: %w", schema, opened.Err)}, nil
}

// read converts a payload. Protobuf's indexes follow the schema's id, so they are in the rest of the header if there is one.
func (e *entry) read(payload, header []byte) (opened message.Payload) {
	var indexes []int
	var err error
	if e.hasIndexes && header != nil {
		indexes, _, err = new(sr.ConfluentHeader).DecodeIndex(header, fields.MaxNesting)
	} else if e.hasIndexes {
		indexes, payload, err = new(sr.ConfluentHeader).DecodeIndex(payload, fields.MaxNesting)
	}
	if err != nil {
		err = errors.New("it does not say which of the schema's messages it is")
	}
	if err = cmp.Or(e.err, err); err == nil {
		opened, err = e.format(indexes, payload)
	}
	opened.Err = err
	return opened
}

// mayUse is false if each of a schema's subjects is named after something other than this part of this topic. The topic
// may be a mirror's copy, such as east.products, and the subject in a context, such as :.shop:products-key.
func (r Reader) mayUse(e *entry, part part) bool {
	return slices.ContainsFunc(e.subjects, func(subject string) bool {
		topic, ofPart := strings.CutSuffix(subject[strings.LastIndex(subject, ":")+1:], string(part))
		return ofPart && strings.HasSuffix("."+r.Topic, "."+topic) || !strings.HasSuffix(subject, string(keys)) && !strings.HasSuffix(subject, string(values))
	})
}
