package arrowio

import (
	"fmt"
	"io"
	"iter"
	"maps"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/arrowipc"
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
	// The typed formats declare their columns first.
	var layout table.Layout
	nullVectors := false
	for _, t := range tables {
		for i := range t.Len() {
			row, err := exported(t.Row(i))
			if err == nil && format != "jsonl" {
				err = layout.Add(row.Fields)
			}
			if err != nil {
				return fmt.Errorf("row %.64q: %w", row.ID, err)
			}
			nullVectors = nullVectors || row.NoVector
		}
	}
	switch format {
	case "jsonl":
		return jsonfile.Export(w, batches(dim, tables))
	case "arrow":
		return arrowipc.Export(w, table.NewExport(dim, nullVectors, &layout, batches(dim, tables)))
	case "parquet":
		return parquetfile.Export(w, table.NewExport(dim, nullVectors, &layout, batches(dim, tables)))
	}
	return fmt.Errorf("cannot export as %q: use parquet, arrow or jsonl", format)
}

// exported is Topic.plain for a stored row. Format 2 let that have fields whose names now mark a kind of write, and those
// get the name that a load would give them.
func exported(row index.Row) (index.Row, error) {
	for _, name := range []string{table.PatchName, table.BeforeName} {
		if v := row.Fields[name]; v != nil {
			row.Fields = maps.Clone(row.Fields)
			row.Fields[table.Unreserved(name)] = v
			delete(row.Fields, name)
		}
	}
	return Topic{}.plain(row)
}

// batches yields the live rows, a few MiB at a time. Each batch is valid until the next.
func batches(dim int, tables []index.Table) iter.Seq[[]index.Row] {
	return func(yield func([]index.Row) bool) {
		size := min(1024, 1<<20/max(dim, 1))
		batch, vectors := make([]index.Row, 0, size), make([]float32, size*dim)
		for _, t := range tables {
			for i := 0; i < t.Len(); batch = batch[:0] {
				for ; i < t.Len() && len(batch) < size; i++ {
					row, _ := exported(t.Row(i)) // Export has reported any error
					if row.Kind == index.Delete {
						continue
					} else if !row.NoVector {
						row.Vector = t.Vector(i, vectors[len(batch)*dim:][:dim])
					}
					batch = append(batch, row)
				}
				if len(batch) > 0 && !yield(batch) {
					return
				}
			}
		}
	}
}
