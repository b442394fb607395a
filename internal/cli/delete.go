package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/client"
)

type deleteCommand struct {
	Name   collectionName `arg:"" predictor:"collection" help:"The collection."`
	IDs    []string       `arg:"" name:"id" help:"The ids to delete. They need not exist."`
	NoWait bool           `help:"Return once Kafka has the deletes."`
}

func (*deleteCommand) Help() string {
	return `To delete many rows, load a file with the columns id and _deleted. Examples:

	cairn delete docs 7 8 intro.md
	cairn delete docs -- --an-id-like-a-flag`
}

func (c *deleteCommand) Run(ctx context.Context, s *session) error {
	start, name := time.Now(), string(c.Name)
	if _, err := s.SettingsForWriting(ctx, name); err != nil {
		return err
	}
	write, err := s.writer(ctx, name)
	if err != nil {
		return err
	}
	rows := make([]client.Row, len(c.IDs))
	for i, id := range c.IDs {
		rows[i] = client.Row{ID: id, Deleted: true}
	}
	receipt, err := write(rows)
	if err != nil {
		return err
	}
	result := writeResult{sent: sent{Deletes: len(c.IDs), Offsets: receipt}}
	line := fmt.Sprintf("Sent %s to %s.", count(len(c.IDs), "delete"), name)
	if !c.NoWait {
		if result.Searchable, err = s.await(ctx, name, receipt); err != nil {
			return err
		}
		line = fmt.Sprintf("Deleted %s from %s.", count(len(c.IDs), "id"), name)
	}
	result.Seconds = time.Since(start).Seconds()
	return s.print(result, line)
}
