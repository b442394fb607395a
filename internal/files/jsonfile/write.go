package jsonfile

import (
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/table"
)

// Export writes JSON Lines, in which every value keeps its type. The rows' fields must be plain.
func Export(w io.Writer, batches iter.Seq[[]index.Row]) error {
	var out []byte
	for rows := range batches {
		out = out[:0]
		for _, row := range rows {
			if _, err := fields.Append(nil, row.Fields); err != nil { // such as an infinity, which JSON cannot carry
				return fmt.Errorf("row %.64q: %w", row.ID, err)
			}
			out = table.AppendJSON(append(out, `{"id":`...), row.ID)
			if out = append(out, `,"vector":`...); row.NoVector {
				out = append(out, "null"...)
			} else {
				out = table.AppendJSON(out, row.Vector)
			}
			for _, name := range slices.Sorted(maps.Keys(row.Fields)) {
				out = table.AppendJSON(append(table.AppendJSON(append(out, ','), name), ':'), row.Fields[name])
			}
			out = append(out, "}\n"...)
		}
		if _, err := w.Write(out); err != nil {
			return err
		}
	}
	return nil
}
