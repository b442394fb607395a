package cli

import (
	"context"
	"math"

	"github.com/cairn-search/cairn/internal/worker/ingest"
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
	rejects, err := s.Rejects(ctx, string(c.Name))
	if err != nil {
		return err
	}
	limit := int(c.Limit)
	if limit == 0 {
		limit = math.MaxInt
	}
	progress := s.track("reading the rejects topic")
	defer progress.stop()
	newest, total := []ingest.Reject{}, 0
	for reject, err := range rejects {
		if err != nil {
			return err
		}
		total++
		newest = append(newest, reject)
		if len(newest) > limit {
			newest = newest[1:]
		}
	}
	progress.stop()
	if total > len(newest) {
		defer s.warn("These are the newest %s of %s. --limit 0 shows all.", grouped(len(newest)), grouped(total))
	}
	if s.json {
		return writeJSON(s.stdout, newest)
	}
	if total == 0 {
		s.note("The rejects topic holds nothing for %s.", c.Name)
		return nil
	}
	var t table
	t.add("PARTITION", "OFFSET", "ROW", "ID", "REASON")
	for _, r := range newest {
		row := decimal(r.Row)
		if r.Row < 0 {
			row = "all"
		}
		t.add(decimal(r.Partition), decimal(r.Offset), row, shorten(r.ID, 40), r.Reason)
	}
	return t.write(s.stdout)
}
