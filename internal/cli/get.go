package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-search/cairn/client"
)

type getCommand struct {
	Name         collectionName `arg:"" predictor:"collection" help:"The collection."`
	IDs          []string       `arg:"" name:"id" help:"The ids to read."`
	Fields       []string       `placeholder:"NAME" help:"Only these fields."`
	Snapshot     version        `placeholder:"V" help:"Read this retained version alone, with no later writes."`
	AllowPartial bool           `help:"Answer even if a shard has no query worker."`
}

func (*getCommand) Help() string {
	return `The table shows the start of each vector, and --json all of it. An id that does not exist is named on standard error, and under "missing" in JSON. Examples:

	cairn get docs 7 8 intro.md
	cairn get docs 7 --json`
}

func (c *getCommand) Run(ctx context.Context, s *session, cairn *client.Client) error {
	reply, err := cairn.Get(ctx, string(c.Name), client.Lookup{
		IDs: c.IDs, Fields: c.Fields, Snapshot: int64(c.Snapshot), AllowPartial: c.AllowPartial,
	})
	if err != nil {
		return err
	}
	s.warnIfPartial(reply.Position)
	if len(reply.Missing) > 0 && !s.json {
		defer s.warn("Not found: %s", strings.Join(reply.Missing, ", "))
	}
	return s.show(reply, recordTable(reply.Rows))
}

// recordTable has a column for each field that the records have, and one for their vectors if they have those.
func recordTable(records []client.Record) *table {
	returned := map[string]any{}
	for _, r := range records {
		maps.Copy(returned, r.Fields)
	}
	columns := slices.Sorted(maps.Keys(returned))
	t := new(table)
	own := 1
	if slices.ContainsFunc(records, func(r client.Record) bool { return r.Vector != nil }) {
		own++
	}
	for i, r := range records {
		if i == 0 {
			t.add(slices.Concat([]string{"ID", "VECTOR"}[:own], columns)...)
		}
		t.add(slices.Concat([]string{r.ID, vectorText(r.Vector)}[:own], fieldCells(columns, r.Fields))...)
	}
	return t
}

func vectorText(vector []float32) string {
	const whole, start = 8, 4
	shown := vector
	if len(vector) > whole {
		shown = vector[:start]
	}
	words := make([]string, len(shown))
	for i, x := range shown {
		words[i] = strconv.FormatFloat(float64(x), 'g', -1, 32)
	}
	if len(shown) < len(vector) {
		words = append(words, fmt.Sprintf("… (%d more)", len(vector)-len(shown)))
	}
	return strings.Join(words, ",")
}
