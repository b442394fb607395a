package jsonfile

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
)

// Export writes JSON Lines, in which every value keeps its type.
func Export(w io.Writer, batches iter.Seq[[]index.Row]) error {
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	for rows := range batches {
		for _, row := range rows {
			if err := writeRow(&out, enc, row); err != nil {
				return fmt.Errorf("row %.64q: %w", row.ID, err)
			}
		}
		if _, err := out.WriteTo(w); err != nil {
			return err
		}
	}
	return nil
}

func writeRow(out *bytes.Buffer, enc *json.Encoder, row index.Row) (err error) {
	write := func(before string, v any) {
		out.WriteString(before)
		if err == nil {
			err = enc.Encode(v)
			out.Truncate(out.Len() - 1) // the encoder's line end
		}
	}
	write(`{"id":`, row.ID)
	b := append(out.AvailableBuffer(), `,"vector":[`...)
	for _, x := range row.Vector {
		b = append(strconv.AppendFloat(b, float64(x), 'g', -1, 32), ',')
	}
	out.Write(append(bytes.TrimSuffix(b, []byte(",")), ']'))
	for _, name := range slices.Sorted(maps.Keys(row.Fields)) {
		if table.Reserved(name) {
			return fmt.Errorf("a field cannot be called %q", name)
		}
		write(",", name)
		start := out.Len() + 1
		switch v := row.Fields[name].(type) {
		case time.Time:
			write(":", map[string]time.Time{dateKey: v.UTC()})
		case []string:
			write(":", append([]string{}, v...)) // never null
		case float64:
			write(":", v)
			if err == nil && isInteger(out.Bytes()[start:]) {
				out.WriteString(".0")
			}
		default:
			write(":", v)
		}
	}
	out.WriteString("}\n")
	return err
}
