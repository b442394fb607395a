package cli

import (
	"context"

	"github.com/cairn-search/cairn/internal/cli/bench"
)

type benchCommand struct{ bench.Command }

func (*benchCommand) Help() string {
	return `Builds an index of a data set, then searches it on one thread through the code that the query worker runs. bench/README.md says how to make the folder. Examples:

	cairn bench data/sift
	cairn bench data/sift --paper --json`
}

func (c *benchCommand) Run(ctx context.Context, s *session) error {
	c.JSON = s.json
	return c.Command.Run(ctx, s.stdout, s.console.w)
}
