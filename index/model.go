package index

import (
	"bytes"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/space"
)

// Model is the RVQ quantiser that a build trained. It is small, so a writer can hold it without the
// snapshot and encode rows ahead of time. It is safe for concurrent use.
type Model struct {
	data     *snapshot.Model
	encoders sync.Pool
}

type keyEncoder struct {
	point space.Point
	words *rvq.Encoder
}

func newModel(data *snapshot.Model) *Model {
	m := &Model{data: data}
	m.encoders.New = func() any { return &keyEncoder{words: rvq.NewEncoder(&data.Codebook)} }
	return m
}

// LoadModel reads what MarshalBinary wrote. It keeps no reference to data.
func LoadModel(data []byte) (*Model, error) {
	m, err := snapshot.ParseModel(data)
	if err != nil {
		return nil, err
	}
	return newModel(m), nil
}

// MarshalBinary returns the model as a checksummed file.
func (m *Model) MarshalBinary() ([]byte, error) { return bytes.Clone(m.data.Bytes), nil }

// ID is a hash of the model. It is never zero.
func (m *Model) ID() uint64 { return m.data.ID }

// Encode returns the key of a valid vector, or the zero Key if its length is wrong.
func (m *Model) Encode(vector []float32) Key {
	if len(vector) != m.data.Encoder.Dim {
		return Key{}
	}
	e := m.encoders.Get().(*keyEncoder)
	defer m.encoders.Put(e)
	m.data.Encoder.Row(&e.point, vector, m.data.Encoder.RowNorm(vector))
	return Key{Model: m.data.ID, Words: uint64(e.words.Encode(e.point.Listed))}
}
