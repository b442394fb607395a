package repair_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/admin/repair"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/objectstore"
)

// damagedAllOver needs a file from a cache, a segment from Kafka, a build and the retiring of a version.
func damagedAllOver(t *testing.T) (*rig, repair.Config) {
	r := unevenlyBuilt(t)
	r.stopIngest()
	cfg := repair.Config{Copies: []string{t.TempDir()}}
	must.OK(t, must.Get(r.Load(t.Context(), must.Get(collection.CacheConfig{Dir: cfg.Copies[0]}.Open()), 1)).Close())
	ct.Damage(t, r.servingFile(0))
	remove(t, r.servingFile(1))
	empty(t, r.Files(".segment")[0])
	return r, cfg
}

var scenes = map[string]func(*testing.T) (*rig, repair.Config){
	"damage": damagedAllOver,
	"rewound": func(t *testing.T) (*rig, repair.Config) {
		return uncleanlyElected(t, collection.Stop{Resume: 1}), repair.Config{}
	},
}

// checkRepaired runs clean-up with no grace, which deletes whatever an unfinished repair has left unshielded, and
// then has a last repair finish the work.
func (r *rig) checkRepaired(w *ct.World, cfg repair.Config) {
	ctx := w.T.Context()
	must.Get(w.Open(w.Store).Clean(ctx, collection.Retention{Versions: 5}))
	report, err := r.run(ctx, w, w.Store, cfg)
	must.OK(w.T, err)
	if stops := w.Open(w.Store).Catalog().Stops; len(report.Missing)+len(stops) > 0 {
		w.T.Errorf("missing %q, stops %v", report.Missing, stops)
	}
	w.Check()
}

func TestFaultSweep(t *testing.T) {
	t.Parallel()
	for name, scene := range scenes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, cfg := scene(t)
			calls := r.SweepWrites(t, 4, func(ctx context.Context, w *ct.World, store objectstore.Store) error {
				_, err := r.run(ctx, w, store, cfg)
				return err
			}, func(w *ct.World, err error) {
				if err == nil {
					w.Check()
				}
				r.checkRepaired(w, cfg)
			})
			if calls < 5 {
				t.Errorf("only %d calls were failed", calls)
			}
		})
	}
}

func TestTwoRepairsBesideABuilder(t *testing.T) {
	t.Parallel()
	for name, scene := range scenes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, cfg := scene(t)
			for range 5 {
				w := r.Fork(t)
				stop := ct.Start(t.Context(), t, builder.Run, builder.Config{Store: w.Store, Every: time.Millisecond, Grace: time.Nanosecond})
				var repairs sync.WaitGroup
				for range 2 {
					repairs.Go(func() {
						report, err := r.run(t.Context(), w, w.Store, cfg)
						if err != nil || len(report.Missing) > 0 {
							t.Errorf("%+v, %v", report, err)
						}
					})
				}
				repairs.Wait()
				stop()
				w.Check()
			}
		})
	}
}
