package build

import (
	"flag"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

var (
	exchange     = flag.String("exchange", "", "keep snapshots in this `folder`, for another architecture to search")
	exchangeFrom = flag.String("exchange-from", runtime.GOARCH, "search the snapshots that this `architecture` left there")
)

// `make test-arm64` runs this on each architecture with the other's snapshots.
func TestASnapshotMeetsItsTargetOnAnyArchitecture(t *testing.T) {
	const rows = 8300
	folder := *exchange
	if folder == "" {
		folder = t.TempDir()
	}
	for encoding, dim := range map[string]int{"8-bit": 48, "4-bit": 120} {
		t.Run(encoding, func(t *testing.T) {
			t.Parallel()
			corpus := synth.NewCorpus(dim, 1)
			queries := corpus.Chunks(100, 1, 0.3)
			if own := filepath.Join(folder, runtime.GOARCH+"-"+encoding); !exists(own) {
				data, _, _ := write(t, index.Cosine, numbered(corpus.Chunks(rows, 1, 0.3)), Options{})
				must.OK(t, os.WriteFile(own, data, 0o600))
			}
			s := must.Get(index.Load(must.Get(os.ReadFile(filepath.Join(folder, *exchangeFrom+"-"+encoding)))))
			x := must.Get(index.New(index.Schema{Dim: dim, Metric: index.Cosine}, s))
			var trace index.Trace
			got := recall(t, x, queries, index.Query{K: 10, Recall: 0.95, Trace: &trace})
			if got < 0.93 || !trace.Approximate || !strings.HasPrefix(s.Info().Encoding, encoding) {
				t.Errorf("recall %.3f from %s, with %+v", got, s.Info().Encoding, trace)
			}
		})
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
