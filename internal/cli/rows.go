package cli

import (
	"context"
	"errors"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/protocol"
)

type countCommand struct {
	Name     collectionName `arg:"" predictor:"collection" help:"The collection."`
	Filter   filterFlag     `embed:""`
	Snapshot version        `placeholder:"V" help:"Read this retained version alone, with no later writes."`
}

func (*countCommand) Help() string {
	return `The count is exact. Examples:

	cairn count docs
	cairn count docs --filter '{"year": {"$gte": 2020}}'`
}

func (c *countCommand) Validate() error { return c.Filter.check() }

func (c *countCommand) Run(ctx context.Context, s *session) error {
	cairn, err := s.Client()
	if err != nil {
		return err
	}
	reply, err := cairn.Count(ctx, string(c.Name), client.Selection{Filter: c.Filter.value(), Snapshot: int64(c.Snapshot)})
	if err != nil {
		return err
	}
	c.Filter.warnOfUnknownFields(ctx, s, c.Name, c.Snapshot)
	return s.print(reply, decimal(reply.Count))
}

type rowsCommand struct {
	Name          collectionName `arg:"" predictor:"collection" help:"The collection."`
	Filter        filterFlag     `embed:""`
	Limit         int            `placeholder:"N" help:"Stop after this many rows."`
	Cursor        string         `placeholder:"C" help:"Go on from where a listing with --limit stopped."`
	Fields        []string       `placeholder:"NAME" help:"Only these fields."`
	ReturnVectors bool           `help:"Return each row's vector."`
	Snapshot      version        `placeholder:"V" help:"Read this retained version alone, with no later writes."`
}

func (*rowsCommand) Help() string {
	return `Rows come in order of id, and each that is live throughout comes once. Examples:

	cairn rows docs --limit 20
	cairn rows docs --filter '{"doc": "intro.md"}' --fields text --json`
}

func (c *rowsCommand) Validate() error {
	if c.Limit < 0 {
		return errors.New("--limit cannot be negative")
	}
	return c.Filter.check()
}

func (c *rowsCommand) Run(ctx context.Context, s *session) error {
	cairn, err := s.Client()
	if err != nil {
		return err
	}
	l := client.Listing{
		Filter: c.Filter.value(), Limit: c.Limit, Cursor: c.Cursor, Fields: c.Fields, ReturnVectors: c.ReturnVectors, Snapshot: int64(c.Snapshot),
	}
	out := rowWriter{session: s}
	for page, err := range cairn.Pages(ctx, string(c.Name), l) {
		if err == nil {
			err = out.write(page)
		}
		if err != nil {
			return err
		}
	}
	c.Filter.warnOfUnknownFields(ctx, s, c.Name, c.Snapshot)
	return out.finish()
}

// rowWriter prints pages as they arrive, as tables or as one JSON reply.
type rowWriter struct {
	*session
	rows int
	end  struct {
		Cursor string `json:"cursor,omitempty"`
		protocol.Position
	}
}

func (w *rowWriter) write(page *client.RowsReply) error {
	opening := ","
	if w.end.Offsets == nil {
		opening, w.end.Position = `{"rows":[`, page.Position
	} else if len(page.Rows) == 0 {
		opening = ""
	}
	w.end.Cursor = page.Cursor
	w.rows += len(page.Rows)
	if w.json {
		return w.splice(opening, page.Rows, "]\n")
	}
	return recordTable(page.Rows).write(w.stdout)
}

func (w *rowWriter) finish() error {
	switch {
	case w.json:
		return w.splice("],", w.end, "")
	case w.rows == 0:
		w.note("No row qualifies.")
	case w.end.Cursor != "":
		w.note("There are more: go on with --cursor %s", w.end.Cursor)
	}
	return nil
}
