package builder

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Emptying a mapped file raises SIGBUS in whichever goroutine reads it next, as a disk error does.
func TestABuildOutlivesAFaultAtAnyStage(t *testing.T) {
	t.Parallel()
	base, rng := ct.New(t, 1, 1), rand.New(rand.NewPCG(1, 1))
	base.Append(0, 1, ct.Scattered(rng, 0, ct.GraphRows)...)
	must.Get(Build(t.Context(), base.Collection, Options{}))
	base.Append(0, 2, append(ct.Scattered(rng, 2000, 2020), ct.Delete(1))...)
	for _, force := range []bool{false, true} {
		for at, met := 1, true; met; at++ {
			w, stages, last := base.Fork(t), 0, ""
			must.Get(Build(t.Context(), w.Collection, Options{Cache: w.Cache, Force: force, Progress: func(stage string, _ float64) {
				if stage == last || stage == "uploading" || stage == "published" {
					return
				}
				last = stage
				stages++
				for _, path := range must.Get(filepath.Glob(filepath.Join(w.Cache.Dir, "*.index"))) {
					if stages == at {
						must.OK(t, os.Truncate(path, 0))
					}
				}
			}}))
			w.Check()
			met = stages >= at
		}
	}
}
