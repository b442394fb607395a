package arrowio

import (
	"errors"
	"io"

	"github.com/cairn-search/cairn/index"
)

// ExportFormat returns the format that a file's extension asks for: parquet, arrow or jsonl.
func ExportFormat(path string) (string, error) { return "", errors.ErrUnsupported }

// Export writes the live rows of the tables, whose vectors have dim elements, as parquet, arrow or
// jsonl. Reading the result gives the same ids, vectors and fields.
func Export(w io.Writer, format string, dim int, tables ...index.Table) error {
	return errors.ErrUnsupported
}
