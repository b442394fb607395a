package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func (s *shell) writeTree(files map[string]string) {
	s.t.Helper()
	for name, content := range files {
		must.OK(s.t, os.MkdirAll(filepath.Join(s.dir, filepath.Dir(name)), 0o700))
		s.write(name, content)
	}
}

func TestFoldersOfParts(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "2")
	s.writeTree(map[string]string{
		"hive/_SUCCESS":                                          "",
		"hive/_temporary/0/part-0.jsonl":                         `{"id": "unfinished", "vector": [1, 2]}`,
		"hive/lang=de/year=2020/.part-0.jsonl.crc":               "crc",
		"hive/lang=de/year=2020/part-0.jsonl":                    `{"id": "a", "vector": [1, 2]}`,
		"hive/lang=a%2Fb/year=2021/part-0.jsonl":                 `{"id": "b", "vector": [1, 2]}`,
		"hive/lang=__HIVE_DEFAULT_PARTITION__/year=2021/p.jsonl": `{"id": "c", "vector": [1, 2], "year": "its own"}`,
		"bare/part-10.json":                                      "[10, 0]",
		"bare/part-2.json":                                       "[2, 0]",
		"mixed/a.jsonl":                                          "[1, 2]",
		"mixed/README.md":                                        "1 2",
		"delta/_delta_log/0.json":                                "{}",
		"delta/a.jsonl":                                          "[1, 2]",
		"flags/_deleted=true/a.jsonl":                            `{"id": "d", "vector": [1, 2]}`,
		"empty/_SUCCESS":                                         "",
	})
	contains(t, s.pipe(0, "", "load", "c", "hive/lang=de/year=2020/part-0.jsonl").stderr, `to load "year" as a field`)
	contains(t, s.ok("load", "c", "hive"), "Loaded 3 rows")
	contains(t, s.ok("rows", "c", "--json", "--fields", "*"),
		`"a","fields":{"lang":"de","year":2020}`, `"b","fields":{"lang":"a/b","year":2021}`, `"c","fields":{"year":"its own"}`)

	s.ok("load", "c", "bare")
	equal(t, "the first part's id", s.ids("c", "--vector", "2,0", "-k", "1"), "0")
	for folder, cause := range map[string]string{"mixed": "several kinds", "delta": "Delta Lake", "flags": "_deleted must be a column", "empty": "no file"} {
		s.fails(1, cause, "load", "c", folder)
	}
	equal(t, "rows", s.status("c").Rows, 5)
}

func TestLoadSaysWhatItReplaces(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "2")
	chunks := s.write("chunks.csv", "doc_id,vector\na,[1 2]\nb,[1 2]\na,[3 4]\n")
	contains(t, s.pipe(0, "", "load", "c", chunks, chunks).stderr, "4 rows replaced others of this load", "leaves 2")
	contains(t, s.ok("load", "c", chunks, "--json"), `"replaced":1`)

	bare := s.write("bare.json", "[[1, 2], [3, 4]]")
	const warning = "already has a row 0"
	equal(t, "a warning at first", strings.Contains(s.pipe(0, "", "load", "c", bare).stderr, "already has"), false)
	contains(t, s.pipe(0, "", "--quiet", "load", "c", bare).stderr, warning, "--first-id")
	equal(t, "a warning further on", strings.Contains(s.pipe(0, "", "load", "c", bare, "--first-id", "2").stderr, "already has"), false)
}

func TestLoadFromAnOpenPipe(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "2")
	load := s.command("load", "c", "-")
	stdin := must.Get(load.StdinPipe())
	must.OK(t, load.Start())
	for rows, line := range []string{"\n", `{"id": "a", "vector": [1, 2]}` + "\n", `{"id": "b", "vector": [3, 4]}` + "\n"} {
		must.Get(io.WriteString(stdin, line))
		must.Eventually(t, "the row is stored", func() bool { return s.status("c").Rows == rows })
	}
	must.OK(t, stdin.Close())
	must.OK(t, load.Wait())
}
