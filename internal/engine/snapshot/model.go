package snapshot

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
)

var modelFormat = section.Format{Name: "model", Magic: "CAIRNMDL", Version: 1}

// Model is what a build learnt from its rows: all that is needed to encode another.
type Model struct {
	Encoder  space.Encoder `json:"encoder"`
	Codebook rvq.Codebook  `json:"codebook"`
	// MaxKeyError is the squared distance from its key above which a row is unlike those that the model was trained on.
	MaxKeyError float32 `json:"misfit_error"`

	// Bytes and ID, its hash, are set by ParseModel.
	Bytes []byte `json:"-"`
	ID    uint64 `json:"-"`
}

// Marshal returns the model as a file.
func (m *Model) Marshal() ([]byte, error) {
	meta, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	var buf bytes.Buffer
	w := modelFormat.NewWriter(&buf)
	w.Add("meta", meta)
	w.Add("shift", section.Bytes(m.Encoder.Shift))
	w.Add("offset", section.Bytes(m.Encoder.Offset))
	w.Add("projection", m.Encoder.Projection)
	w.Add("words", m.Codebook.Words)
	err = w.Close()
	return buf.Bytes(), err
}

// ParseModel reads a model into memory of its own.
func ParseModel(data []byte) (*Model, error) {
	// The id's lowest bit is set because, in a stored key, the id zero says that no model encoded the row.
	m := &Model{Bytes: bytes.Clone(data), ID: xxhash.Sum64(data) | 1}
	f, err := parse(modelFormat, m.Bytes, m, func(name string) bool {
		return slices.Contains([]string{"meta", "shift", "offset", "projection", "words"}, name)
	})
	if err == nil {
		err = f.Verify()
	}
	if err != nil {
		return nil, err
	}
	m.Encoder.Shift = section.View[float64](f.Section("shift"))
	m.Encoder.Offset = section.View[float32](f.Section("offset"))
	m.Encoder.Projection = section.View[uint8](f.Section("projection"))
	m.Codebook.Words = f.Section("words")
	if m.Codebook.Width != m.Encoder.Width {
		return nil, section.Corrupt("model: the codebook and the encoder differ in width")
	}
	if err := errors.Join(m.Encoder.Check(), m.Codebook.Check()); err != nil {
		return nil, section.Corrupt("model: %v", err)
	}
	m.Encoder.Complete()
	return m, nil
}

// parse checks a file's table, and checks and decodes its "meta" section.
func parse(format section.Format, data []byte, meta any, known func(string) bool) (*section.File, error) {
	f, err := format.Parse(data, known)
	if err != nil {
		return nil, err
	}
	text, err := f.Get("meta")
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(text, meta); err != nil {
		return nil, section.Corrupt("%s settings: %v", format.Name, err)
	}
	return f, nil
}
