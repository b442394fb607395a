package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/admin"
)

type deleteCommand struct {
	Name   collectionName `arg:"" predictor:"collection" help:"The collection."`
	IDs    []string       `arg:"" optional:"" name:"id" help:"The ids to delete. They need not exist."`
	Filter filter         `placeholder:"JSON" help:"Only rows whose fields match."`
	All    bool           `help:"Allow the deletion of every row."`
	NoWait bool           `help:"Return once Kafka has the deletes."`
}

func (*deleteCommand) Help() string {
	return `A filter sees every write that Kafka had acknowledged before the call. Examples:

	cairn delete docs 7 8 intro.md
	cairn delete docs -- --an-id-like-a-flag
	cairn delete docs --filter '{"doc": "intro.md"}'`
}

func (c *deleteCommand) Validate() error {
	switch {
	case len(c.IDs) > 0 && (c.Filter.json != nil || c.All):
		return errors.New("give ids or a filter, not both: a filter can name ids, as in '{\"id\": {\"$in\": [7, 8]}}'")
	case len(c.IDs) > 0 || c.All || c.Name == "": // kong reports a missing name
	case c.Filter.json == nil:
		return errors.New("delete needs an <id>, --filter or --all")
	case !c.Filter.selective:
		return errors.New("--filter has no condition: add --all to delete every row")
	}
	return nil
}

func (c *deleteCommand) Run(ctx context.Context, s *session) error {
	start, name := time.Now(), string(c.Name)
	w, err := s.Writer(ctx, name)
	if err != nil {
		return err
	}
	s.progress("deleting", unknown)
	n, receipt, err := c.send(ctx, s, w)
	if err != nil && n > 0 {
		return withOutcome{err, count(n, "row") + " had been deleted"}
	} else if err != nil {
		return err
	}
	result := writeResult{sent: sent{Deletes: n, Receipt: receipt}}
	line := fmt.Sprintf("Sent %s to %s.", count(n, "delete"), name)
	if !c.NoWait {
		if result.Searchable, err = s.await(ctx, name, receipt); err != nil {
			return err
		}
		unit := "row"
		if len(c.IDs) > 0 {
			unit = "id"
		}
		line = fmt.Sprintf("Deleted %s from %s.", count(n, unit), name)
	}
	result.Seconds = time.Since(start).Seconds()
	return s.print(result, line)
}

// send returns how many deletes Kafka has, even with an error.
func (c *deleteCommand) send(ctx context.Context, s *session, w *admin.Writer) (int, client.Receipt, error) {
	if len(c.IDs) > 0 {
		rows := make([]client.Row, len(c.IDs))
		for i, id := range c.IDs {
			rows[i] = client.Row{ID: id, Kind: client.Delete}
		}
		receipt, err := w.Put(ctx, rows)
		if err != nil {
			return 0, receipt, err
		}
		return len(rows), receipt, nil
	}
	if !c.Filter.selective {
		return w.Client.DeleteAll(ctx, string(c.Name))
	}
	if err := c.checkSpelling(ctx, s, w.Client); err != nil {
		return 0, client.Receipt{}, err
	}
	return w.Client.DeleteWhere(ctx, string(c.Name), c.Filter.json)
}

// checkSpelling stops a filter such as {"colur": {"$ne": "red"}}, which passes every row by mistake.
func (c *deleteCommand) checkSpelling(ctx context.Context, s *session, cairn *client.Client) error {
	name := string(c.Name)
	latest, err := cairn.Latest(ctx, name)
	if err != nil {
		return err
	}
	all, err := cairn.Count(ctx, name, client.Selection{After: latest})
	if err != nil || !s.warnOfUnknownFields(ctx, cairn, name, client.Selection{After: latest}, c.Filter.names) {
		return err
	}
	passing, err := cairn.Count(ctx, name, client.Selection{Filter: c.Filter.json, After: latest})
	if err == nil && !c.All && passing.Count > 0 && passing.Count >= all.Count {
		return errors.New("every row passes the filter, and none was deleted: add --all if that is meant")
	}
	return err
}
