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
	"github.com/cairn-search/cairn/internal/synth"
)

// publicSet writes a small set under the names that SIFT1M unpacks to.
func publicSet(t *testing.T) string {
	dir, source := t.TempDir(), synth.New(8, 1)
	base, queries := source.Take(1300), source.Take(30)
	x, err := index.New(index.Schema{Dim: 8}, nil)
	if err != nil {
		t.Fatal(err)
	}
	rows := make([]index.Row, len(base))
	for i, v := range base {
		rows[i] = table{}.Row(i)
		rows[i].Vector = v
	}
	applyErr := x.Apply(rows)
	w, err := (&session{ctx: t.Context()}).scanned(x, queries, index.Query{K: 100})
	if err := errors.Join(applyErr, err, writeVecs(filepath.Join(dir, "sift_base.fvecs"), base),
		writeVecs(filepath.Join(dir, "sift_query.fvecs"), queries), writeVecs(filepath.Join(dir, "sift_groundtruth.ivecs"), w.truth)); err != nil {
		t.Fatal(err)
	}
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
			Points      []point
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
