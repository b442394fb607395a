package bench

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// publicSet writes a small set under the names that SIFT1M unpacks to.
func publicSet(t *testing.T) string {
	dir, source := t.TempDir(), synth.New(8, 1)
	base, queries := source.Take(1300), source.Take(30)
	rows := benchkit.Rows{Count: len(base), VectorOf: func(row int, _ []float32) []float32 { return base[row] }}
	var answers [][]int32
	for _, truth := range must.Get(benchkit.Scan(t.Context(), index.Schema{Dim: 8}, rows, queries, nil)) {
		answers = append(answers, truth.Rows)
	}
	must.OK(t, benchkit.WriteVecs(filepath.Join(dir, "sift_base.fvecs"), base))
	must.OK(t, benchkit.WriteVecs(filepath.Join(dir, "sift_query.fvecs"), queries))
	must.OK(t, benchkit.WriteVecs(filepath.Join(dir, "sift_groundtruth.ivecs"), answers))
	return dir
}

func TestEveryModeReportsTrueRecall(t *testing.T) {
	dir, snapshot := publicSet(t), filepath.Join(t.TempDir(), "snapshot")
	for key, c := range map[string]Command{"points": {}, "targets": {Targets: true}, "filters": {Filters: true, Masks: t.TempDir()},
		"states": {Live: true}, "ways": {Batches: true}, "methods": {Paper: true, Words: []int{16, 16}, Rows: 1200}} {
		var out bytes.Buffer
		c.Dir, c.JSON, c.Snapshot = dir, true, snapshot
		if err := c.Run(t.Context(), &out, io.Discard); err != nil {
			t.Fatalf("%s: %v", key, err)
		}
		var report map[string]json.RawMessage
		var items []struct {
			Recall, QPS float64
			Points      []benchkit.Point
		}
		if err := errors.Join(json.Unmarshal(out.Bytes(), &report), json.Unmarshal(report[key], &items)); err != nil || len(items) == 0 {
			t.Fatalf("%s: %v in %s", key, err, &out)
		}
		last := items[len(items)-1]
		if n := len(last.Points); n > 0 {
			last.Recall, last.QPS = last.Points[n-1].Recall, last.Points[n-1].QPS
		}
		if last.Recall < 0.9 || last.QPS <= 0 {
			t.Errorf("%s: %s", key, &out)
		}
	}
}

func TestCutFileIsRefused(t *testing.T) {
	c := Command{Dir: publicSet(t)}
	if err := os.Truncate(filepath.Join(c.Dir, "sift_base.fvecs"), 1000); err != nil {
		t.Fatal(err)
	}
	if err := c.Run(t.Context(), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), "cut short") {
		t.Errorf("got %v", err)
	}
}
