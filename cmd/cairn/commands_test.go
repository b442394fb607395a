package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

const shapes = `{"id": 1, "vector": [1, 0], "colour": "red", "price": 10, "tags": ["a", "b"]}
{"id": -2, "vector": [-2, 0], "colour": "blue", "price": 9007199254740993}
{"id": "a b", "vector": [0, 3], "colour": "red"}
{"id": "\u001b[2J", "vector": [0, -4], "colour": "two\nlines\u009b"}
`

func TestRowsInAndOut(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	contains(t, s.ok("create", "c", "--dim", "2", "--partitions", "2", "--shards", "2"), "Created c")
	s.fails(1, "already exists", "create", "c", "--dim", "2")
	s.ok("create", "c", "--dim", "2", "--if-not-exists")
	s.fails(1, "2 dimensions", "create", "c", "--dim", "3", "--if-not-exists")
	contains(t, s.pipe(0, shapes, "load", "c", "-").stdout, "Loaded 4 rows")

	equal(t, "table", s.ok("search", "c", "--vector", "-2,0", "--fields", "colour,price"), `RANK  ID       DISTANCE  colour            price
1     -2       0         blue              9007199254740993
2     1        9         red               10
3     a b      13        red
4     \x1b[2J  20        two\nlines\u009b
`)
	equal(t, "filter", s.ids("c", "--vector", "[0 1]", "--filter", `{"colour": "red"}`, "--exact"), "1 a b")
	equal(t, "max distance", s.ids("c", "--vector", "1,0", "--max-distance", "9", "-k=3"), "1 -2")
	got := s.ok("get", "c", "-2", "--json", "nope", "\x1b[2J")
	contains(t, got, `"id":"-2","vector":[-2,0]`, "9007199254740993", `"missing":["nope"]`, `lines\u009b`)
	contains(t, s.pipe(0, "", "get", "c", "1", "nope").stderr, "Not found: nope")

	queries := s.write("queries.jsonl", `{"vector": [1, 0]}`+"\n"+`{"vector": [1]}`+"\n"+`{"vector": [0, 3]}`+"\n")
	results := decode[client.SearchReply](t, s.pipe(1, "", "search", "c", "--queries", queries, "-k", "1", "--json").stdout).Results
	if len(results) != 3 || results[0].Hits[0].ID != "1" || results[1].Error == nil || results[2].Hits[0].ID != "a b" {
		t.Errorf("a bad query moved the others: %+v", results)
	}

	s.ok("build", "c")
	s.ok("delete", "c", "-2", "never-existed")
	equal(t, "after a delete", s.ids("c", "--vector", "-2,0", "-k", "2"), "1 a b")
	exported := func(name string) string {
		lines := strings.Split(s.ok("export", name, "-"), "\n")
		slices.Sort(lines)
		return strings.Join(lines, "\n")
	}
	want := exported("c")
	equal(t, "exported rows", strings.Count(want, `"vector"`), 3)
	for _, format := range []string{"parquet", "arrow", "jsonl"} {
		s.ok("export", "c", "rows."+format)
		s.ok("create", format, "--dim", "2", "--partitions", "1")
		s.ok("load", format, "rows."+format)
		equal(t, "rows through "+format, exported(format), want)
	}
	equal(t, "collections", len(decode[[]status](t, s.ok("status", "--json"))), 4)
	equal(t, "completion", s.with("COMP_LINE=cairn search par").ok(), "parquet\n")

	contains(t, s.ok("list"), "cairn.c")
	contains(t, s.ok("drop", "c"), "and its topic cairn.c")
	equal(t, "list", strings.Contains(s.ok("list", "--json"), "cairn.c"), false)
	s.fails(1, "cairn create", "search", "c", "--vector", "1,0")
	s.ok("create", "c", "--dim", "1", "--partitions", "3")
	s.pipe(0, `{"id": "new", "vector": [1]}`, "load", "c", "-")
	equal(t, "rows under a reused name", s.ids("c", "--vector", "1"), "new")
	must.Eventually(t, "that search is audited", func() bool {
		return strings.Contains(s.ok("status", "c"), "1.000 for a target of 0.95, in 1 audit")
	})
}

func TestBadInput(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "2", "--metric", "cosine", "--partitions", "1")
	plain := s.write("plain.jsonl", `{"vector": [1, 0]}`+"\n"+`{"vector": [0, 1]}`+"\n")
	wide := s.write("wide.jsonl", strings.Repeat(`{"vector": [1, 2, 3]}`+"\n", 50))
	s.fails(1, "typo.jsonl: no such file", "load", "c", plain, "typo.jsonl")
	s.fails(1, "typo.npy: no such file", "search", "c", "--queries", "typo.npy")
	s.fails(1, "is a directory", "search", "c", "--queries", ".")
	s.fails(1, "cairn create other", "load", "other", plain)
	s.fails(1, "--dim 3", "load", "c", wide)
	s.fails(1, "has 3 dimensions, but collection c has 2", "search", "c", "--queries", wide)
	s.fails(1, "has 1 dimension, but collection c has 2", "search", "c", "--vector", "1")
	equal(t, "rows after refused loads", s.status("c").Rows, 0)

	// Without the store, a client's view of Kafka and NATS is enough.
	contains(t, s.with("CAIRN_STORE=").pipe(0, "", "load", "c", plain, "--first-id", "10", plain).stderr, "--first-id 14")
	equal(t, "numbered rows", s.ids("c", "--vector", "1,0"), "10 12 11 13")

	mixed := s.write("mixed.jsonl", `{"id": "short", "vector": [1]}
{"id": "good", "vector": [-1, 0]}
{"id": "zero", "vector": [0, 0]}
{"id": 10, "_deleted": true}
`)
	out := s.pipe(1, "", "load", "c", mixed)
	contains(t, out.stderr, `mixed.jsonl: line 1 (id "short")`, `line 3 (id "zero")`, "refused 2 of 4 rows")
	contains(t, out.stdout, "1 row and 1 delete")
	equal(t, "the good rows", s.ids("c", "--vector", "1,0"), "12 11 13 good")

	kafka, err := stream.New(stream.Config{Brokers: []string{s.variable("CAIRN_KAFKA")}})
	must.OK(t, err)
	defer kafka.Close()
	offset, err := kafka.Produce(t.Context(), "cairn.c", 0, stream.Record{Value: []byte("not Arrow")})
	must.OK(t, err)
	must.Eventually(t, "the reject", func() bool { return s.status("c").Rejected == 1 })
	contains(t, s.ok("rejects", "c", "--json"), fmt.Sprintf(`"partition":0,"offset":%d`, offset-1), "reason")
	contains(t, s.ok("status", "c"), "cairn rejects c")
}

func TestTheIntegerBinFormatsCanBeNamed(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "2", "--partitions", "1")
	const header = "\x01\x00\x00\x00\x02\x00\x00\x00" // one row of two
	for format, row := range map[string][2]string{
		"u8bin": {"\xff\x01", "[255,1]"}, "i8bin": {"\xff\x01", "[-1,1]"}, "ibin": {"\x00\x01\x00\x00\x07\x00\x00\x00", "[256,7]"},
	} {
		s.pipe(0, header+row[0], "load", "c", "-", "--format", format)
		contains(t, s.ok("get", "c", "0", "--json"), row[1])
	}
}

func TestSnapshots(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "1", "--partitions", "1")
	equal(t, "no snapshots", s.ok("snapshots", "c", "--json"), "[]\n")
	for id := 1; id <= 2; id++ {
		s.pipe(0, fmt.Sprintf(`{"id": %d, "vector": [%[1]d]}`, id), "load", "c", "-")
		contains(t, s.ok("build", "c"), fmt.Sprintf("Built version %d", id), "1 query worker")
	}
	contains(t, s.ok("build", "c"), "Nothing to build")
	type snapshot struct{ Version, Rows int }
	equal(t, "snapshots", decode[[2]snapshot](t, s.ok("snapshots", "c", "--json")), [2]snapshot{{1, 1}, {2, 2}})
	equal(t, "version 1 alone", s.ids("c", "--vector", "0", "--snapshot", "1"), "1")

	s.fails(1, "retains versions [1 2]", "rollback", "c", "7")
	s.ok("rollback", "c", "1")
	equal(t, "after a rollback", fmt.Sprint(s.status("c")), fmt.Sprint(status{Rows: 2, TailRows: 1, Snapshot: 1}))
	contains(t, s.ok("verify", "c"), "sound")

	var damaged string
	must.OK(t, filepath.WalkDir(s.variable("CAIRN_STORE"), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".index" {
			return err
		}
		damaged = filepath.Base(path)
		return os.Truncate(path, 20)
	}))
	contains(t, s.pipe(1, "", "verify", "c").stdout, damaged)
	s.fails(1, "not rolled back", "rollback", "c", "2")
	equal(t, "still served", s.ids("c", "--vector", "0"), "1 2")
}

func TestJobsUnderAMemoryLimit(t *testing.T) {
	s := newShell(t).dev("--no-builder")
	s.ok("create", "c", "--dim", "256")
	s.pipe(0, rowsText(synth.New(256, 1), 0, 1200), "load", "c", "-")
	want := s.ok("export", "c", "-")

	// With a byte of memory, the rows can only be in the cache directory.
	tight := s.with("CAIRN_MEMORY=1")
	equal(t, "rows that spilled", slices.Equal(sortedLines(tight.ok("export", "c", "-", "--cache-dir", "cache")), sortedLines(want)), true)
	tight.fails(1, "--memory 78MiB would do", "build", "c", "--threads", "2")
	contains(t, tight.ok("build", "c", "--threads", "2", "--memory", "78MiB", "--cache-dir", "cache"), "Built version 1")
	tight.ok("verify", "c")
	equal(t, "rows that were built", slices.Equal(sortedLines(s.ok("export", "c", "-")), sortedLines(want)), true)
}

func sortedLines(text string) []string { return slices.Sorted(strings.Lines(text)) }
