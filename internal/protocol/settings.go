package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// Settings is what a writer needs to know about a collection.
type Settings struct {
	index.Schema
	Topic string `json:"topic"`
	// Partitions is the count that ids are routed by. The topic may have gained more since.
	Partitions int `json:"partitions"`
	// ReadOnly keeps Cairn's clients from writing to a topic that is someone else's.
	ReadOnly bool `json:"read_only,omitempty"`
	Messages
}

// CheckWritable refuses a write to a collection that is ReadOnly.
func (s Settings) CheckWritable(collection string) error {
	if s.ReadOnly {
		return Errorf(ReadOnly, "collection %q only reads topic %s, which Cairn did not create: make the change at its source, "+
			"or create the collection with --writable", collection, s.Topic)
	}
	return nil
}

// Messages says how a collection's Kafka messages are read.
type Messages struct {
	// IDColumn and VectorColumn name the id and the vector. They are empty for the usual names. Commas join the
	// columns of a composite key.
	IDColumn     string `json:"id_column,omitempty"`
	VectorColumn string `json:"vector_column,omitempty"`
	// Keyed means that each message is one row under its own key.
	Keyed bool `json:"keyed,omitempty"`
	// ExcludeColumns are neither stored nor indexed.
	ExcludeColumns []string `json:"exclude_columns,omitempty"`
	// NullVector is "keep" or "clear", for a source whose null may stand for a vector that has not changed.
	NullVector string `json:"null_vector,omitempty"`
}

const (
	// maxColumnBytes is the longest dotted name that a nested object may have.
	maxColumnBytes = 256
	maxExcluded    = 256
)

// CheckColumns says what is wrong with m, if anything.
func (m Messages) CheckColumns() error {
	id := table.IDParts(cmp.Or(m.IDColumn, table.IDName))
	for _, name := range slices.Concat([]string{m.IDColumn, m.VectorColumn}, m.ExcludeColumns) {
		if len(name) > maxColumnBytes || !utf8.ValidString(name) || name == table.DeletedName {
			return fmt.Errorf("column name %.64q: use up to %d bytes of UTF-8, other than _deleted", name, maxColumnBytes)
		}
	}
	switch {
	case m.IDColumn == table.VectorName || m.VectorColumn == table.IDName || m.VectorColumn != "" && slices.Contains(id, m.VectorColumn):
		return errors.New("the id and the vector need a column each, and cannot take each other's usual name")
	case len(m.ExcludeColumns) > maxExcluded:
		return fmt.Errorf("%d excluded columns: the limit is %d", len(m.ExcludeColumns), maxExcluded)
	case slices.Contains(m.ExcludeColumns, cmp.Or(m.VectorColumn, table.VectorName)) || slices.Contains(m.ExcludeColumns, cmp.Or(m.IDColumn, table.IDName)):
		return errors.New("the id and the vector cannot be excluded")
	case m.NullVector != "" && m.NullVector != jsonfile.KeepVector && m.NullVector != jsonfile.ClearVector:
		return fmt.Errorf("a null vector cannot be %.20q: use keep or clear", m.NullVector)
	}
	return nil
}
