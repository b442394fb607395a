package cli

import (
	"context"
	"fmt"
)

type rejectsCommand struct {
	Name  collectionName `arg:"" predictor:"collection" help:"The collection."`
	Limit uint32         `default:"1000" placeholder:"N" help:"Show the newest N, or all if N is 0."`
}

func (*rejectsCommand) Help() string {
	return `These are bad rows and unreadable messages from Kafka producers. Rows that 'cairn load' refuses are never sent, so they are not here. Examples:

	cairn rejects docs
	cairn rejects docs --limit 0 --json`
}

func (c *rejectsCommand) Run(ctx context.Context, s *session) error {
	s.progress("reading the rejects topic", unknown)
	newest, total, err := s.Rejects(ctx, string(c.Name), int(c.Limit))
	if err != nil {
		return err
	}
	if total > len(newest) {
		defer s.warn("These are the newest %s of %s. --limit 0 shows all.", grouped(len(newest)), grouped(total))
	}
	t := newTable("PARTITION", "OFFSET", "ROW", "ID", "REASON")
	for _, r := range newest {
		row := decimal(r.Row)
		if r.Row < 0 {
			row = "all"
		}
		t.add(decimal(r.Partition), decimal(r.Offset), row, shorten(r.ID, 40), r.Reason)
	}
	return s.showList(newest, t, fmt.Sprintf("The rejects topic holds nothing for %s.", c.Name))
}
