package jsonfile

import (
	"bytes"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/files/table"
)

// Export writes JSON Lines, in which every value keeps its type. The rows' fields must be plain.
func Export(w io.Writer, batches iter.Seq[[]index.Row]) (err error) {
	var out []byte
	for rows := range batches {
		out = out[:0]
		for _, row := range rows {
			out = append(table.AppendJSON(append(out, `{"id":`...), row.ID), `,"vector":[`...)
			for _, x := range row.Vector {
				out = append(strconv.AppendFloat(out, float64(x), 'g', -1, 32), ',')
			}
			if out, err = appendFields(append(bytes.TrimSuffix(out, []byte(",")), ']'), row.Fields); err != nil {
				return fmt.Errorf("row %.64q: %w", row.ID, err)
			}
			out = append(out, "}\n"...)
		}
		if _, err := w.Write(out); err != nil {
			return err
		}
	}
	return nil
}

// appendFields appends plain fields to an object that has a member already.
func appendFields(dst []byte, plain map[string]any) ([]byte, error) {
	if _, err := fields.Append(nil, plain); err != nil { // such as an infinity, which JSON cannot carry
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(plain)) {
		dst = table.AppendJSON(append(table.AppendJSON(append(dst, ','), name), ':'), plain[name])
	}
	return dst, nil
}
