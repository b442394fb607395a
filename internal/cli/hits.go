package cli

import (
	"fmt"
	"maps"
	"slices"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/protocol"
)

// hitWriter prints search results as they arrive, as a table or as one JSON reply.
type hitWriter struct {
	*session
	query    client.Query
	numbered bool // whether the table says which query a hit is for

	reply                 jsonReply[client.Result]
	table                 table
	columns               []string // of fields, as in the last heading
	queries, failed, hits int
}

func newHitWriter(s *session, q client.Query, numbered bool) *hitWriter {
	return &hitWriter{session: s, query: q, numbered: numbered, reply: jsonReply[client.Result]{s.stdout, `{"results":[`}}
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
		return w.reply.add(results)
	}
	return w.writeTable(results, first)
}

func (w *hitWriter) writeTable(results []client.Result, first int) error {
	skip := 1
	if w.numbered {
		skip = 0
	}
	returned := map[string]any{}
	for _, result := range results {
		for _, hit := range result.Hits {
			maps.Copy(returned, hit.Fields)
		}
	}
	w.table.rows = nil // the columns keep their widths
	columns := fieldColumns(slices.Concat(w.query.Fields, w.columns), returned)
	for i, result := range results {
		for rank, hit := range result.Hits {
			if w.table.widths == nil || len(columns) != len(w.columns) {
				w.columns = columns
				w.table.add(w.cells([]string{"QUERY", "RANK", "ID", "DISTANCE"}, "GROUP", "VECTOR", columns)[skip:]...)
			}
			first := []string{decimal(first + i), decimal(rank + 1), hit.ID, distanceText(hit.Distance)}
			w.table.add(w.cells(first, fieldText(hit.Group), vectorText(hit.Vector), fieldCells(columns, hit.Fields))[skip:]...)
		}
	}
	return w.table.write(w.stdout)
}

// cells makes a line of the table, with the group and the vector if they were asked for.
func (w *hitWriter) cells(first []string, group, vector string, fields []string) []string {
	if w.query.GroupBy != "" {
		first = append(first, group)
	}
	if w.query.ReturnVectors {
		first = append(first, vector)
	}
	return append(first, fields...)
}

// fieldColumns returns the names that were asked for, with those that stand for others replaced by what came back.
func fieldColumns(asked []string, returned map[string]any) (columns []string) {
	all := slices.Sorted(maps.Keys(returned))
	for _, name := range asked {
		names := slices.DeleteFunc(slices.Clone(all), func(field string) bool { return !fields.Wanted([]string{name}, field, returned[field]) })
		if len(names) == 0 && name != fields.All {
			names = []string{name}
		}
		for _, name := range names {
			if !slices.Contains(columns, name) {
				columns = append(columns, name)
			}
		}
	}
	return columns
}

func fieldCells(columns []string, values map[string]any) []string {
	cells := make([]string, len(columns))
	for i, name := range columns {
		cells[i] = fieldText(values[name])
	}
	return cells
}

// finish ends the output, and fails if any query did.
func (w *hitWriter) finish(position protocol.Position) error {
	w.warnIfPartial(position)
	if position.Offsets == nil {
		position.Offsets = protocol.Offsets{}
	}
	if w.json {
		if err := w.reply.end(position); err != nil {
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
