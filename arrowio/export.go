package arrowio

import (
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
	var write func(io.Writer, table.Export) error
	switch format {
	case "jsonl":
		return jsonfile.Export(w, batches(dim, tables))
	case "arrow":
		write = arrowipc.Export
	case "parquet":
		write = parquetfile.Export
	default:
		return fmt.Errorf("cannot export as %q: use parquet, arrow or jsonl", format)
	}
	// These formats declare their columns first.
	var layout table.Layout
	for _, t := range tables {
		for i := range t.Len() {
			if row := t.Row(i); !row.Deleted {
				if err := layout.Add(row.Fields); err != nil {
					return fmt.Errorf("row %.64q: %w", row.ID, err)
				}
			}
		}
	}
	e, err := table.NewExport(dim, &layout, batches(dim, tables))
	if err != nil {
		return err
	}
	return write(w, e)
}

// batches yields the live rows, a few MiB at a time. Each batch is valid until the next.
func batches(dim int, tables []index.Table) iter.Seq[[]index.Row] {
	return func(yield func([]index.Row) bool) {
		size := min(1024, 1<<20/max(dim, 1))
		batch, vectors := make([]index.Row, 0, size), make([]float32, size*dim)
		for _, t := range tables {
			for i := range t.Len() {
				row := t.Row(i)
				if row.Deleted {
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
