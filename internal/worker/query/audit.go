package query

import (
	"context"
	"errors"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

// localRows lets audits search all the shards of a collection that this worker holds, as they are now.
type localRows struct{ *served }

var errNotLoaded = errors.New("the collection is asleep or gone")

func (r localRows) Search(ctx context.Context, vector []float32, q index.Query) ([]index.Hit, error) {
	v := r.acquire()
	if v == nil {
		return nil, errNotLoaded
	}
	defer v.release()
	var hits []index.Hit
	for hit, err := range v.indexes.Search(ctx, vector, q) {
		if err != nil {
			return nil, err
		}
		hits = append(hits, hit)
	}
	return hits, nil
}

func (r localRows) Scan(ctx context.Context, vectors [][]float32, queries []index.Query) ([][]index.Hit, error) {
	v := r.acquire()
	if v == nil {
		return nil, errNotLoaded
	}
	defer v.release()
	best := make([][]index.Hit, len(queries))
	for _, s := range v.shards {
		results, err := s.Index.Scan(ctx, vectors, queries)
		if err != nil {
			return nil, err
		}
		for i, hits := range results {
			best[i] = index.MergeHits(append(best[i], hits...), queries[i])
		}
	}
	return best, nil
}

func (c *served) liveRecall() (live protocol.LiveRecall) {
	live.Recall, live.Queries = c.audits.LiveRecall()
	return live
}
