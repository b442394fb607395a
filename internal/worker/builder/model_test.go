package builder

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Writes of any kind to few ids, on any partition, with timestamps that tie and run backwards, while versions are built,
// rolled back and cleaned up. A reader that has been running and one that starts cold both match a map.
func TestRandomHistoriesMatchAMap(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h := newHistory(ct.New(t, 2, 1+int(seed%3)), seed)
			for range 60 {
				h.step()
			}
			h.Check()
		})
	}
}

// The same on shards that are large enough for deltas. Each history goes on until it has met a merge.
func TestRandomHistoriesOfDeltasMatchAMap(t *testing.T) {
	for name, start := range map[string]func(*testing.T) *history{
		"new": func(t *testing.T) *history {
			h := newHistory(withDeltas(t, rand.New(rand.NewPCG(1, 1)), 0), 1)
			h.coldIDs = ct.GraphRows
			return h
		},
		"upgraded from format 1": func(t *testing.T) *history {
			w := releasedWorld(t, "format1")
			// Its tail has rows outside the range of the built ones, which would call for a full build.
			outliers := []index.Row{ct.Delete("uint8"), ct.Delete("int8")}
			for id := 2550; id < 2650; id++ {
				outliers = append(outliers, ct.Delete(id))
			}
			w.Append(0, 5000, outliers...)
			h := newHistory(w, 2)
			h.coldIDs, h.clock = 2500, 4*4990 // some writes are older than the store's last
			return h
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := start(t)
			for steps := 0; steps < 100 || h.builds.Merges == 0; steps++ {
				if steps == 1000 {
					t.Fatalf("%d deltas and no merge", h.builds.Deltas)
				}
				h.step()
			}
			h.write()
			h.build()
			h.Check()
			if h.builds.Deltas < maxDeltas || h.Format() != ct.NewestFormat {
				t.Errorf("%d deltas, and format %d", h.builds.Deltas, h.Format())
			}
		})
	}
}

// history drives a world through seeded steps.
type history struct {
	*ct.World
	rng   *rand.Rand
	clock int // counts steps
	// coldIDs, if set, is the range of ids that writes go to besides the few hot ones.
	coldIDs int
	builds  ct.Builds

	reader *collection.Collection
	shard  *collection.Shard // the reader's
}

func newHistory(w *ct.World, seed uint64) *history {
	h := &history{World: w, rng: rand.New(rand.NewPCG(seed, 0)), reader: w.Open(w.Store)}
	h.shard = must.Get(h.reader.Load(w.T.Context(), w.Cache, 0))
	w.T.Cleanup(func() { must.OK(w.T, h.shard.Close()) })
	h.builds.Observe(w.Now())
	return h
}

func (h *history) step() {
	ctx := h.T.Context()
	switch op := h.rng.IntN(10); {
	case op < 5:
		h.write()
	case op < 7:
		h.build()
	case op < 8:
		must.Get(h.Clean(ctx, collection.Retention{Versions: 1 + h.rng.IntN(3)}))
		h.Check()
	case op < 9:
		if versions := h.Now().Versions; len(versions) > 0 {
			must.OK(h.T, h.Rollback(ctx, versions[h.rng.IntN(len(versions))].Number))
		}
	default:
		h.follow()
	}
	h.builds.Observe(h.Now())
	h.clock++
}

func (h *history) write() {
	const hotIDs = 12
	rows := make([]index.Row, h.rng.IntN(6))
	for i := range rows {
		id := h.rng.IntN(hotIDs)
		if h.coldIDs > 0 && h.rng.IntN(2) == 0 {
			id = h.rng.IntN(h.coldIDs + 100)
		}
		rows[i] = ct.Scattered(h.rng, id, id+1)[0]
		twin := h.Want[fmt.Sprint(h.rng.IntN(hotIDs))]
		switch kind := h.rng.IntN(10); {
		case kind == 9:
			rows[i].Vector, rows[i].NoVector = nil, true
		case kind == 8:
			rows[i] = index.Row{ID: rows[i].ID, Kind: index.ConditionalDelete, Before: h.rng.Int64N(int64(h.clock/4 + 1))}
		case kind == 7:
			rows[i].Kind = index.Patch
		case kind == 6:
			rows[i] = index.Row{ID: rows[i].ID, Kind: index.Patch, Fields: map[string]any{"x": nil, "clock": int64(h.clock)}}
		case kind < 2:
			rows[i] = ct.Delete(id)
		case kind < 3 && twin.Vector != nil:
			rows[i].Vector = slices.Clone(twin.Vector)
		}
	}
	h.Append(h.rng.IntN(3), int64(h.clock/4+h.rng.IntN(8)), rows...)
}

func (h *history) build() {
	mustBuild(h.World, Options{Cache: h.Cache, Shards: h.rng.Perm(h.Catalog().Shards)[:h.rng.IntN(2)]})
}

func (h *history) follow() {
	err := h.reader.Follow(h.T.Context(), h.shard)
	if errors.Is(err, collection.ErrCleaned) {
		fresh := must.Get(h.reader.Load(h.T.Context(), h.Cache, 0))
		h.shard, err = fresh, h.shard.Close()
	}
	must.OK(h.T, err)
	h.CheckShard(h.shard)
}
