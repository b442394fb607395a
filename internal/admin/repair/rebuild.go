package repair

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/worker/builder"
)

// rebuild makes whole parts for some shards.
func (r *round) rebuild(ctx context.Context, shards []int, publish func(context.Context, *collection.Draft) error) error {
	opts := r.Build
	opts.Shards = shards
	return builder.Remake(ctx, r.c, opts, r.load, publish)
}

// load returns all the rows of a shard: from a sound version and the log after it, or else from Kafka and the log.
func (r *round) load(ctx context.Context, shard int) (*collection.Shard, error) {
	version, stored := r.lost.Source(r.cat, shard)
	s, err := r.c.OpenShard(ctx, r.Build.Cache, version, shard)
	if err != nil {
		return nil, err
	}
	if !stored {
		err = r.replayTrimmed(ctx, s)
	}
	if err == nil {
		err = r.c.Follow(ctx, s)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// describeSources says where load takes some shards from.
func (r *round) describeSources(shards []int) string {
	bySource := map[string][]int{}
	for _, shard := range shards {
		source := "Kafka and the log"
		if version, stored := r.lost.Source(r.cat, shard); version != 0 {
			source = fmt.Sprintf("version %d and the log", version)
		} else if stored {
			source = "the log"
		}
		bySource[source] = append(bySource[source], shard)
	}
	var phrases []string
	for _, source := range slices.Sorted(maps.Keys(bySource)) {
		phrases = append(phrases, list("shard", bySource[source])+" from "+source)
	}
	return strings.Join(phrases, "; ")
}
