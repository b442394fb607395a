package arrowio

import (
	"cmp"
	"fmt"
	"io"
	"iter"

	"github.com/cairn-search/cairn/arrowio/internal/arrowipc"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/parquetfile"
	"github.com/cairn-search/cairn/internal/files/table"
)

// ExportFormat returns the format that a file's extension asks for: parquet, arrow or jsonl.
func ExportFormat(path string) (string, error) {
	switch format := extensions[extension(path)]; format {
	case "parquet", "arrow", "jsonl":
		return format, nil
	}
	return "", fmt.Errorf("cannot tell the format from the name %q: end it in .parquet, .arrow or .jsonl", path)
}

// Export writes the live rows of the tables, whose vectors have dim elements, as parquet, arrow or
// jsonl. Reading the result gives the same ids, vectors and fields.
func Export(w io.Writer, format string, dim int, tables ...index.Table) error {
	write, known := map[string]func(io.Writer, table.Export) error{"jsonl": nil, "arrow": arrowipc.Export, "parquet": parquetfile.Export}[format]
	if !known {
		return fmt.Errorf("cannot export as %q: use parquet, arrow or jsonl", format)
	}
	var failed error
	rows := batches(dim, tables, &failed)
	if write == nil {
		err := jsonfile.Export(w, rows)
		return cmp.Or(failed, err)
	}
	// The other formats declare their columns first.
	var layout table.Layout
	for _, t := range tables {
		for i := range t.Len() {
			row, err := Topic{}.plain(t.Row(i))
			if err = cmp.Or(err, layout.Add(row.Fields)); err != nil {
				return fmt.Errorf("row %.64q: %w", row.ID, err)
			}
		}
	}
	e, err := table.NewExport(dim, &layout, rows)
	if err == nil {
		err = write(w, e)
	}
	return cmp.Or(failed, err)
}

// batches yields the live rows, a few MiB at a time. Each batch is valid until the next. It ends early at a row
// whose fields cannot be stored, and sets failed.
func batches(dim int, tables []index.Table, failed *error) iter.Seq[[]index.Row] {
	return func(yield func([]index.Row) bool) {
		size := min(1024, 1<<20/max(dim, 1))
		batch, vectors := make([]index.Row, 0, size), make([]float32, size*dim)
		for _, t := range tables {
			for i := range t.Len() {
				row, err := Topic{}.plain(t.Row(i))
				if err != nil {
					*failed = fmt.Errorf("row %.64q: %w", row.ID, err)
					return
				}
				if row.Kind == index.Delete {
					continue
				}
				row.Vector = t.Vector(i, vectors[len(batch)*dim:][:dim])
				batch = append(batch, row)
				if len(batch) < size {
					continue
				}
				if !yield(batch) {
					return
				}
				batch = batch[:0]
			}
		}
		if len(batch) > 0 {
			yield(batch)
		}
	}
}
