package benchkit

import (
	"fmt"
	"io"
	"text/tabwriter"
)

// Report prints text in aligned columns. A line without a tab ends a table.
type Report struct{ w *tabwriter.Writer }

// NewReport returns a report that writes to w.
func NewReport(w io.Writer) Report { return Report{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

// Line adds a line, with tabs between its cells.
func (r Report) Line(format string, args ...any) {
	_, _ = fmt.Fprintf(r.w, format+"\n", args...) // Flush reports a writer that fails
}

// Flush prints the lines that are still held back.
func (r Report) Flush() error { return r.w.Flush() }
