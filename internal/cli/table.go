package cli

import (
	"bufio"
	"io"
	"strings"

	"github.com/rivo/uniseg"

	"github.com/cairn-search/cairn/internal/worker/service"
)

// table lays out text in columns. Its cells may hold anything that users wrote.
type table struct {
	rows   [][]string
	widths []int
}

func newTable(heading ...string) *table {
	t := new(table)
	t.add(heading...)
	return t
}

func (t *table) add(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = service.Printable(cell)
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], uniseg.StringWidth(row[i]))
	}
	t.rows = append(t.rows, row)
}

func (t *table) write(w io.Writer) error {
	out := bufio.NewWriter(w)
	for _, row := range t.rows {
		for len(row) > 0 && row[len(row)-1] == "" {
			row = row[:len(row)-1]
		}
		for i, cell := range row {
			if i < len(row)-1 {
				cell += strings.Repeat(" ", t.widths[i]-uniseg.StringWidth(cell)+2)
			}
			_, _ = out.WriteString(cell) // Flush reports the failure
		}
		_ = out.WriteByte('\n')
	}
	return out.Flush()
}

// shorten cuts text to at most width columns.
func shorten(text string, width int) string {
	if uniseg.StringWidth(text) <= width {
		return text
	}
	used := 0
	for g := uniseg.NewGraphemes(text); g.Next(); {
		used += g.Width()
		if used >= width {
			from, _ := g.Positions()
			return text[:from] + "…"
		}
	}
	return text
}
