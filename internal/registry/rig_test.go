package registry_test

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/message"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

// rig reads the topic "rows" through a registry of its own.
type rig struct {
	registry.Reader
	t    testing.TB
	fake *srfake.Registry
	last int           // the last id given out
	age  time.Duration // of each message
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, fake: srfake.New()}
	t.Cleanup(r.fake.Close)
	r.Reader = registry.Reader{Registry: must.Get(registry.New(registry.Config{URLs: []string{r.fake.URL()}})), Topic: "rows"}
	return r
}

// register returns the frame of a new schema.
func (r *rig) register(subject string, typ sr.SchemaType, text string, references ...sr.SchemaReference) string {
	r.last++
	r.fake.SeedSchema(subject, r.last, r.last, sr.Schema{Schema: text, Type: typ, References: references})
	return frame(r.last)
}

func frame(id int) string { return string(binary.BigEndian.AppendUint32([]byte{0}, uint32(id))) }

// open takes an empty key or value for null.
func (r *rig) open(key, value string) (message.Message, error) {
	var m stream.Message
	if key != "" {
		m.Key = []byte(key)
	}
	if value != "" {
		m.Value = []byte(value)
	}
	return r.Open(r.t.Context(), &m)
}

// outcome says in a line what ingest makes of a message.
func (r *rig) outcome(key, value string) string {
	opened, err := r.open(key, value)
	if err != nil {
		return "waits: " + err.Error()
	}
	rows, rejects := message.NewDecoder(message.Topic{Schema: index.Schema{Dim: 2}}).Decode(opened)
	switch lacks := registry.Lacks(opened); {
	case len(rejects) > 0 && lacks != nil && r.MayLag(time.Now().Add(-r.age)):
		return "waits: " + lacks.Error()
	case len(rejects) > 0:
		return "rejected: " + rejects[0].Reason
	case len(rows) != 1:
		return fmt.Sprint(len(rows), " rows")
	case rows[0].Kind == index.Delete:
		return "deletes " + rows[0].ID + "."
	default:
		return fmt.Sprintf("%s %v %s", rows[0].ID, rows[0].Vector, table.AppendJSON(nil, rows[0].Fields))
	}
}

// The id "a" and the vector [1, 2], as the first two fields of a row.
const (
	avroStart  = "\x02a\x04\x00\x00\x80\x3f\x00\x00\x00\x40\x00"
	protoStart = "\x00\x0a\x01a\x12\x08\x00\x00\x80\x3f\x00\x00\x00\x40"
)

// avroRow is the schema of a row whose third field has this type.
func avroRow(typ string) string {
	return `{"type": "record", "name": "Row", "namespace": "my-shop.public", "fields": [{"name": "id", "type": "string"},
		{"name": "vector", "type": {"type": "array", "items": "float"}}, {"name": "x", "type": ` + typ + `}]}`
}

func protoRow(imports, fields string) string {
	return `syntax = "proto3"; ` + imports + ` message Row { string id = 1; repeated float vector = 2; ` + fields + ` }`
}
