package builder

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Few ids, on any partition, with timestamps that tie and run backwards, while versions are built,
// rolled back and cleaned up. A reader that has been running and one that starts cold both match a map.
func TestRandomHistoriesMatchAMap(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			ctx, rng := t.Context(), rand.New(rand.NewPCG(seed, 0))
			w := ct.New(t, 2, 1+int(seed%3))
			reader := w.Open(w.Store)
			s, err := reader.Load(ctx, w.Cache, 0)
			must.OK(t, err)
			for step := range 60 {
				switch op := rng.IntN(10); {
				case op < 5:
					rows := make([]index.Row, rng.IntN(6))
					for i := range rows {
						rows[i] = ct.Put(rng.IntN(12), rng.Float32())
						if rng.IntN(3) == 0 {
							rows[i] = ct.Delete(rows[i].ID)
						}
					}
					w.Append(rng.IntN(3), int64(step/4+rng.IntN(8)), rows...)
				case op < 7:
					mustBuild(w, Options{Cache: w.Cache, Shards: rng.Perm(w.Catalog().Shards)[:rng.IntN(2)]})
				case op < 8:
					_, err := w.Clean(ctx, collection.Retention{Versions: 1 + rng.IntN(3)})
					must.OK(t, err)
					w.Check()
				case op < 9:
					if versions := w.Now().Versions; len(versions) > 0 {
						must.OK(t, w.Rollback(ctx, versions[rng.IntN(len(versions))].Number))
					}
				default:
					if err = reader.Follow(ctx, s); errors.Is(err, collection.ErrCleaned) {
						must.OK(t, s.Close())
						s, err = reader.Load(ctx, w.Cache, 0)
					}
					must.OK(t, err)
					w.CheckShard(s)
				}
			}
			must.OK(t, s.Close())
			w.Check()
		})
	}
}
