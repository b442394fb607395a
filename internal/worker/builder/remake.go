package builder

import (
	"context"
	"math"

	"github.com/cairn-search/cairn/internal/collection"
)

// Remake builds each of opts.Shards whole from the rows that load gives, and has publish commit them. It is for
// a repair, which knows better than the catalog where the rows are. It forgets no delete, and does not try again
// if it loses a race.
func Remake(ctx context.Context, c *collection.Collection, opts Options,
	load func(ctx context.Context, shard int) (*collection.Shard, error), publish func(context.Context, *collection.Draft) error,
) error {
	opts.KeepDeletes = math.MaxInt64
	sb := newShardBuild(c, opts)
	sb.urgent = true
	return sb.attempt(ctx, sb.Shards, func(ctx context.Context, draft *collection.Draft, shard int, progress func(string, float64)) error {
		progress("loading", 0)
		s, err := load(ctx, shard)
		if err != nil {
			return err
		}
		defer s.Close()
		return sb.write(ctx, draft, s, true, progress)
	}, publish)
}
