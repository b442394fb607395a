//go:build integration

package arrowio

import (
	"bytes"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

func TestFilesFromPython(t *testing.T) {
	dir := t.TempDir()
	exported := index.Rows{
		row(0, "007", values{"n": int64(-1), "big": uint64(math.MaxUint64), "at": time.Unix(1, 1).UTC(), "tags": []string{"a", "b"}}, 0.1, 2),
		row(0, "é", values{"n": int64(2), "big": uint64(math.MaxUint64), "x": 0.5, "ok": true, "tags": []string{}, "s": "", "groups": []any{int64(3), int64(12)}}, 3, 4),
	}
	if err := os.Mkdir(filepath.Join(dir, "exports"), 0o700); err != nil {
		t.Fatal(err)
	}
	for format, name := range map[string]string{"jsonl": "want.jsonl", "arrow": "cairn.arrow", "parquet": "cairn.parquet"} {
		if err := os.WriteFile(filepath.Join(dir, "exports", name), export(t, format, 2, exported), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if out, err := exec.CommandContext(t.Context(), must.Get(teststack.Tool("python")), "testdata/write_files.py", dir).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, folder := range []string{"typed", "rare", "nested", "text", "matrices", "wrapped", "exports"} {
		want := read(bytes.NewReader(must.Get(os.ReadFile(filepath.Join(dir, folder, "want.jsonl")))), "want.jsonl", Options{}).rows
		if len(want) == 0 {
			t.Fatalf("%s has no rows to compare with", folder)
		}
		for _, file := range must.Get(os.ReadDir(filepath.Join(dir, folder))) {
			t.Run(folder+"/"+file.Name(), func(t *testing.T) {
				checkPythonFile(t, must.Get(os.ReadFile(filepath.Join(dir, folder, file.Name()))), file.Name(), want)
			})
		}
	}
	byIndex := Options{IDColumn: "__index_level_0__"}
	odd := []textCase{
		{name: "index.parquet", rows: "0[1]; 1[2]; 2[3]", notes: []string{"--id-column __index_level_0__"}},
		{name: "index.parquet", opts: byIndex, rows: "1001[1]; 1005[2]; 1002[3]"},
		{name: "range.parquet", rows: "0[2]; 1[3]", notes: []string{"--id-column __index_level_0__"}},
		{name: "range.parquet", opts: byIndex, rows: "1[2]; 2[3]"},
		{name: "tokens.parquet", rows: "1[3]", bad: []string{"row 1: vector is a list of 2 lists"}},
		{name: "gaps.parquet", rows: "0[] no vector; 1[]; 4[2]", bad: []string{"row 3: vector element 0 is", "row 4: vector element 1 is null"}},
		{name: "old-lz4.parquet", err: "deprecated LZ4"},
		{name: "split.json", err: `orient="records"`},
		{name: "encrypted.parquet", err: "encrypted Parquet"},
		{name: "signed.parquet", err: "encrypted Parquet"},
	}
	for i, c := range odd {
		odd[i].text = string(must.Get(os.ReadFile(filepath.Join(dir, "odd", c.name))))
	}
	runText(t, odd)
}

func checkPythonFile(t *testing.T, data []byte, name string, want []index.Row) {
	dim := len(want[0].Vector)
	encoding := map[string]string{"excel.csv": "cp1252"}[name]
	outcomes := []outcome{read(bytes.NewReader(data), name, Options{Dim: dim, Encoding: encoding}), read(pipe(data), "", Options{Encoding: encoding})}
	if filepath.Ext(name) == ".arrows" {
		rows, _, err := (Topic{Schema: index.Schema{Dim: dim}}).Decode(nil, data)
		outcomes = append(outcomes, outcome{rows: rows, err: err})
	}
	for _, o := range outcomes {
		if o.err != nil || len(o.rows) != len(want) {
			t.Fatalf("%d of %d rows, error %v, bad rows %.200q", len(o.rows), len(want), o.err, o.bad[:min(3, len(o.bad))])
		}
		for i, got := range o.rows {
			got.Version, got.Fields = index.Version{}, must.Get(table.Plain(got.Fields))
			if !reflect.DeepEqual(got, want[i]) {
				t.Fatalf("row %d\n got %s\nwant %s", i, show(o.rows[i:i+1]), show(want[i:i+1]))
			}
		}
	}
}
