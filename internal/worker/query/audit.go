package query

import (
	"context"
	"errors"

	"github.com/cairn-search/cairn/index"
)

// localRows lets audits search all the shards of a collection that this worker holds, as they are now.
type localRows struct{ *served }

var errNotLoaded = errors.New("the collection is asleep or gone")

func (r localRows) Search(ctx context.Context, vector []float32, q index.Query) (hits []index.Hit, _ error) {
	v := r.acquire()
	if v == nil {
		return nil, errNotLoaded
	}
	defer v.release()
	for hit, err := range v.indexes.Search(ctx, vector, q) {
		if err != nil {
			return nil, err
		}
		hits = append(hits, hit)
	}
	return hits, nil
}
