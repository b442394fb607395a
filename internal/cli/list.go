package cli

import (
	"cmp"
	"context"

	"github.com/cairn-search/cairn/internal/protocol"
)

const noCollections = "There are no collections yet. 'cairn create NAME --dim N' makes one."

type listCommand struct{}

func (*listCommand) Help() string {
	return `Reads only the store. 'cairn status' also has each collection's rows and health. Example:

	cairn list --json`
}

func (*listCommand) Run(ctx context.Context, s *session) error {
	list, unread := s.List(ctx)
	if len(list) == 0 && unread != nil {
		return unread
	}
	t := newTable("NAME", "DIM", "METRIC", "SHARDS", "PARTITIONS", "TOPIC")
	for _, c := range list {
		t.add(c.Name, decimal(c.Dim), c.Metric.String(), decimal(c.Shards), decimal(c.Partitions), c.Topic)
	}
	return cmp.Or(s.showList(protocol.ListReply{Collections: list}, t, noCollections), unread)
}
