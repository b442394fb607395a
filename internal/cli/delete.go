package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/client"
)

type deleteCommand struct {
	Name   collectionName `arg:"" predictor:"collection" help:"The collection."`
	IDs    []string       `arg:"" optional:"" name:"id" help:"The ids to delete. They need not exist."`
	Filter filterFlag     `embed:""`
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
	if err := c.Filter.check(); err != nil {
		return err
	}
	parsed, _ := c.Filter.parse()
	switch {
	case len(c.IDs) > 0 && (c.Filter.Filter != nil || c.All):
		return errors.New("give ids or a filter, not both: a filter can name ids, as in '{\"id\": {\"$in\": [7, 8]}}'")
	case len(c.IDs) > 0 || c.All || c.Name == "": // kong reports a missing name
	case c.Filter.Filter == nil:
		return errors.New("delete needs an <id>, --filter or --all")
	case parsed.IsEmpty():
		return errors.New("--filter has no condition: add --all to delete every row")
	}
	return nil
}

func (c *deleteCommand) Run(ctx context.Context, s *session) error {
	start, name := time.Now(), string(c.Name)
	if _, err := s.SettingsForWriting(ctx, name); err != nil {
		return err
	}
	send, unit := c.deleteByID, "id"
	if len(c.IDs) == 0 {
		send, unit = c.deleteByFilter, "row"
	}
	n, receipt, err := send(ctx, s)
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
		line = fmt.Sprintf("Deleted %s from %s.", count(n, unit), name)
	}
	result.Seconds = time.Since(start).Seconds()
	return s.print(result, line)
}

func (c *deleteCommand) deleteByID(ctx context.Context, s *session) (int, client.Receipt, error) {
	write, err := s.writer(ctx, string(c.Name))
	if err != nil {
		return 0, client.Receipt{}, err
	}
	rows := make([]client.Row, len(c.IDs))
	for i, id := range c.IDs {
		rows[i] = client.Row{ID: id, Kind: client.Delete}
	}
	receipt, err := write(rows)
	if err != nil {
		return 0, client.Receipt{}, err
	}
	return len(rows), receipt, nil
}

func (c *deleteCommand) deleteByFilter(ctx context.Context, s *session) (int, client.Receipt, error) {
	cairn, err := s.Client()
	if err != nil {
		return 0, client.Receipt{}, err
	}
	progress := s.track("deleting")
	defer progress.stop()
	if parsed, _ := c.Filter.parse(); parsed.IsEmpty() {
		return cairn.DeleteAll(ctx, string(c.Name))
	}
	if err := c.checkSpelling(ctx, s, cairn); err != nil {
		return 0, client.Receipt{}, err
	}
	return cairn.DeleteWhere(ctx, string(c.Name), c.Filter.value())
}

// checkSpelling stops a filter such as {"colur": {"$ne": "red"}}, which passes every row by mistake.
func (c *deleteCommand) checkSpelling(ctx context.Context, s *session, cairn *client.Client) error {
	name := string(c.Name)
	latest, err := cairn.Latest(ctx, name)
	if err != nil {
		return err
	}
	all, err := cairn.Count(ctx, name, client.Selection{After: latest})
	if err != nil {
		return err
	}
	unknown := c.Filter.unknownFields(ctx, cairn, c.Name, client.Selection{After: latest})
	if len(unknown) == 0 {
		return nil
	}
	s.warn("%s. 'cairn status %s' lists the fields.", noRowHas(unknown), name)
	passing, err := cairn.Count(ctx, name, client.Selection{Filter: c.Filter.value(), After: latest})
	if err == nil && !c.All && passing.Count > 0 && passing.Count >= all.Count {
		return errors.New("every row passes the filter, and none was deleted: add --all if that is meant")
	}
	return err
}
