package cli

import (
	"cmp"
	"context"
	"errors"
	"strconv"

	"github.com/cairn-search/cairn/internal/protocol"
)

const noCollections = "There are no collections yet. 'cairn create NAME --dim N' makes one."

type listCommand struct{}

func (*listCommand) Help() string {
	return `Reads only the store. 'cairn status' also has each collection's rows and health. Example:

	cairn list --json`
}

func (*listCommand) Run(ctx context.Context, s *session) error {
	reply, t := protocol.ListReply{Collections: []protocol.Collection{}}, new(table)
	t.add("NAME", "DIM", "METRIC", "SHARDS", "PARTITIONS", "TOPIC")
	var unread error
	for c, err := range s.Collections(ctx, "") {
		if err != nil {
			unread = errors.Join(unread, err)
			continue
		}
		reply.Collections = append(reply.Collections, c)
		t.add(c.Name, strconv.Itoa(c.Dim), c.Metric.String(), strconv.Itoa(c.Shards), strconv.Itoa(c.Partitions), c.Topic)
	}
	switch {
	case len(reply.Collections) == 0 && unread != nil:
		return unread
	case s.json:
		return cmp.Or(writeJSON(s.stdout, reply), unread)
	case len(reply.Collections) == 0:
		s.note(noCollections)
		return nil
	}
	return cmp.Or(t.write(s.stdout), unread)
}
