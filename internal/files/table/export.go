package table

import (
	"iter"

	"github.com/cairn-search/cairn/index"
)

// Export is a set of rows on its way to a file of typed columns.
type Export struct {
	Dim         int
	NullVectors bool // some rows have no vector
	Slots       []Slot
	Metadata    string                // for ExportKey
	Batches     iter.Seq[[]index.Row] // each is valid until the next
}

// NewExport gives each column of a layout a name of its own, such as "price" and "price#string".
func NewExport(dim int, nullVectors bool, layout *Layout, batches iter.Seq[[]index.Row]) Export {
	e := Export{Dim: dim, NullVectors: nullVectors, Slots: layout.Slots(), Batches: batches}
	renamed := map[string]any{}
	for i := range e.Slots {
		s := &e.Slots[i]
		if s.earlier == 0 && s.Field != "" {
			if s.Storage == StoreJSON { // Parquet's reader decodes only the JSON columns that are listed
				renamed[s.Column] = s.Field
			}
			continue
		}
		s.Column += "#" + s.Storage.String()
		for renamed[s.Column] != nil || layout.fields[s.Column] != nil {
			s.Column += "#"
		}
		renamed[s.Column] = s.Field
	}
	e.Metadata = string(AppendJSON(nil, renamed))
	return e
}
