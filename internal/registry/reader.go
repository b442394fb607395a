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
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/connect"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/stream"
)

// replicaLag is how long a server of a registry may take to learn of a schema that another has registered.
const replicaLag = 5 * time.Second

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
	if opened.Key, err = r.open(ctx, m.Key, m.Header("__key_schema_id"), true); err == nil {
		opened.Value, err = r.open(ctx, m.Value, m.Header("__value_schema_id"), false)
	}
	return opened, err
}

// Lacks returns the error of an opened message that may be sound, but has a schema that is not to be had.
func Lacks(opened message.Message) error {
	if err := errors.Join(opened.Value.Err, opened.Key.Err); errors.Is(err, errUnknown) || errors.Is(err, noRegistry.err) {
		return err
	}
	return nil
}

// MayLag reports whether a message is so new that the registry may still learn of its schema. Waiting any longer would
// let one stray message stop a partition.
func (r Reader) MayLag(written time.Time) bool {
	return r.Registry != nil && time.Since(written).Abs() < replicaLag
}

func (r Reader) open(ctx context.Context, data, header []byte, isKey bool) (message.Payload, error) {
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
	mayBeLong := isKey && header == nil && len(data) == 8
	if data == nil || schema == (ref{}) || r.Registry == nil && (mayBeLong || seemsJSON(payload)) {
		return message.Payload{Bytes: data}, nil
	}
	e, err := r.Registry.lookUp(ctx, schema, mayBeLong, r.Wait)
	if err != nil {
		return message.Payload{}, fmt.Errorf("schema %v: %w", schema, err)
	}
	opened := e.read(payload, header)
	switch {
	case mayBeLong && (!r.mayBeKey(e) || e.err == nil && opened.Err != nil):
		return message.Payload{Bytes: strconv.AppendInt(nil, int64(binary.BigEndian.Uint64(data)), 10), Schema: &connect.Schema{Type: "int64"}}, nil
	case opened.Err == nil && isKey && opened.Lists != nil:
		opened.Err = errors.New("it holds a list, which is not an id")
	case opened.Err == nil:
		return opened, nil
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

// mayBeKey is false if each of a schema's subjects is named after something other than this topic's keys. The topic
// may be a mirror's copy, such as east.products, and the subject in a context, such as :.shop:products-key.
func (r Reader) mayBeKey(e *entry) bool {
	return slices.ContainsFunc(e.subjects, func(subject string) bool {
		topic, ofKeys := strings.CutSuffix(subject[strings.LastIndex(subject, ":")+1:], "-key")
		return ofKeys && strings.HasSuffix("."+r.Topic, "."+topic) || !ofKeys && !strings.HasSuffix(subject, "-value")
	})
}
