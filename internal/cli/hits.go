package cli

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/protocol"
)

// hitWriter prints search results as they arrive, as a table or as one JSON reply.
type hitWriter struct {
	*session
	fields   []string
	numbered bool // whether the table says which query a hit is for

	table                 table
	queries, failed, hits int
}

func (w *hitWriter) write(results []client.Result) error {
	first := w.queries
	for _, result := range results {
		if result.Error != nil {
			w.failed++
			if w.failed <= defaultListed {
				w.warn("query %d: %s", w.queries, result.Error.Message)
			}
		}
		w.queries++
		w.hits += len(result.Hits)
	}
	if w.json {
		return w.writeJSON(results, first)
	}
	return w.writeTable(results, first)
}

func (w *hitWriter) writeJSON(results []client.Result, first int) error {
	opening := ","
	if first == 0 {
		opening = `{"results":[`
	}
	return w.splice(opening, results, "]\n")
}

// splice prints the JSON of v with opening in place of its first byte, and without its suffix.
func (w *hitWriter) splice(opening string, v any, suffix string) error {
	var buf bytes.Buffer
	if err := writeJSON(&buf, v); err != nil {
		return err
	}
	_, err := fmt.Fprintf(w.stdout, "%s%s", opening, bytes.TrimSuffix(buf.Bytes()[1:], []byte(suffix)))
	return err
}

func (w *hitWriter) writeTable(results []client.Result, first int) error {
	skip := 1
	if w.numbered {
		skip = 0
	}
	w.table.rows = nil // the columns keep their widths
	for i, result := range results {
		for rank, hit := range result.Hits {
			if w.table.widths == nil {
				w.table.add(slices.Concat([]string{"QUERY", "RANK", "ID", "DISTANCE"}[skip:], w.fields)...)
			}
			row := []string{decimal(first + i), decimal(rank + 1), hit.ID, distanceText(hit.Distance)}
			for _, name := range w.fields {
				row = append(row, fieldText(hit.Fields[name]))
			}
			w.table.add(row[skip:]...)
		}
	}
	return w.table.write(w.stdout)
}

// finish ends the output, and fails if any query did.
func (w *hitWriter) finish(position protocol.Position) error {
	w.warnIfPartial(position)
	if position.Offsets == nil {
		position.Offsets = protocol.Offsets{}
	}
	if w.json {
		if err := w.splice("],", position, ""); err != nil {
			return err
		}
	}
	if w.failed > 0 {
		return fmt.Errorf("%s of %s failed", grouped(w.failed), count(w.queries, "query"))
	}
	if w.hits == 0 && !w.json {
		w.note("No row qualifies.")
	}
	return nil
}

func (s *session) warnIfPartial(position protocol.Position) {
	if len(position.MissingShards) > 0 {
		s.warn("The reply is partial: it leaves out shards %v.", position.MissingShards)
	}
}
