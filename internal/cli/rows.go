package cli

import (
	"context"
	"errors"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/protocol"
)

type countCommand struct{ selection }

func (*countCommand) Help() string {
	return `The count is exact. Examples:

	cairn count docs
	cairn count docs --filter '{"year": {"$gte": 2020}}'`
}

func (c *countCommand) Run(ctx context.Context, s *session, cairn *client.Client) error {
	reply, err := cairn.Count(ctx, string(c.Name), client.Selection{Filter: c.Filter.json, Snapshot: int64(c.Snapshot)})
	if err != nil {
		return err
	}
	c.checkFields(ctx, s, cairn)
	return s.print(reply, decimal(reply.Count))
}

type rowsCommand struct {
	selection
	Limit         int      `placeholder:"N" help:"Stop after this many rows."`
	Cursor        string   `placeholder:"C" help:"Go on from where a listing with --limit stopped."`
	Fields        []string `placeholder:"NAME" help:"Only these fields."`
	ReturnVectors bool     `help:"Return each row's vector."`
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
	return nil
}

func (c *rowsCommand) Run(ctx context.Context, s *session, cairn *client.Client) error {
	l := client.Listing{
		Filter: c.Filter.json, Limit: c.Limit, Cursor: c.Cursor, Fields: c.Fields, ReturnVectors: c.ReturnVectors, Snapshot: int64(c.Snapshot),
	}
	reply, rows := jsonReply[client.Record]{s.stdout, `{"rows":[`}, 0
	var end struct {
		Cursor string `json:"cursor,omitempty"`
		protocol.Position
	}
	for page, err := range cairn.Pages(ctx, string(c.Name), l) {
		if err == nil && s.json {
			err = reply.add(page.Rows)
		} else if err == nil {
			err = recordTable(page.Rows).write(s.stdout)
		}
		if err != nil {
			return err
		}
		if end.Offsets == nil { // the first page's
			end.Position = page.Position
		}
		end.Cursor = page.Cursor
		rows += len(page.Rows)
	}
	c.checkFields(ctx, s, cairn)
	switch {
	case s.json:
		return reply.end(end)
	case rows == 0:
		s.note("No row qualifies.")
	case end.Cursor != "":
		s.note("There are more: go on with --cursor %s", end.Cursor)
	}
	return nil
}
