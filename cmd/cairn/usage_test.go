package main

import (
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestHelpVersionAndCompletion(t *testing.T) {
	s := newShell(t).with("CAIRN_NATS=none://ann:hunter2@host", "CAIRN_KAFKA_PASSWORD=hunter2")
	help := s.ok("--help")
	contains(t, help, "cairn demo", "rollback", "$CAIRN_KAFKA_PASSWORD", "$CAIRN_S3_ENDPOINT")
	equal(t, "a password in the help", strings.Contains(help, "hunter2"), false)
	contains(t, s.ok("help", "load"), "cairn load docs embeddings.parquet", "--first-id")
	contains(t, s.pipe(2, "").stderr, "Usage: cairn <command>")
	contains(t, s.ok("--version"), "cairn ")
	contains(t, s.ok("completion", "bash"), "complete -C cairn cairn")
	equal(t, "a command", s.with("COMP_LINE=cairn roll").ok(), "rollback\n")
	equal(t, "a flag", s.with("COMP_LINE=cairn search docs --max").ok(), "--max-distance\n")
}

func TestBadUsageExitsWith2(t *testing.T) {
	s := newShell(t)
	for line, want := range map[string]string{
		"serch c":                                          `"search"`,
		"create c":                                         "--dim",
		"create c --dim 16385":                             "16384",
		"create ../c --dim 2":                              "collection name",
		"create c --dim 2 --metric taxi":                   "cosine",
		"search c":                                         "--vector",
		"search c --vector 1,,2":                           "element 1",
		"search c --vector 1 -k 10001":                     "10000",
		"search c --vector 1 --recall 95":                  "--recall",
		"search c --vector 1 --exact --beam 9":             "together",
		`search c --vector 1 --filter {"a":`:               "--filter",
		"search c --vector 1 --snapshot 0":                 "cairn snapshots",
		"delete c":                                         "--filter or --all",
		"delete c --filter {}":                             "--all",
		`delete c 7 --filter {"a":1}`:                      "not both",
		"search c --vector 1 --like 7":                     "together",
		"search c --like 7 --group-size 2":                 "--group-by",
		"search c --like 7 --page-after 7":                 "a distance and an id",
		`count c --filter {"a":`:                           "--filter",
		"create c --dim 2 --id-column e --vector-column e": "a column each",
		"export c rows.xls":                                "parquet",
		"snapshots c":                                      "CAIRN_STORE",
		"get c 1 --nats nats://a:hunter2%zz@b ":            "nats://***@b",
	} {
		s.fails(2, want, strings.Fields(line)...)
	}
}

func TestDemo(t *testing.T) {
	// The demo must leave the user's own store alone.
	s := newShell(t).with("CAIRN_STORE=mine")
	contains(t, s.ok("demo", "--rows", "300", "--dim", "8", "--queries", "10"), "generated vectors", "300 rows", "recall@10", "queries/s")

	type report struct {
		Generated          bool
		Rows, Queries, Dim int
		Recall             float64
	}
	file := s.write("rows.jsonl", rowsText(synth.New(5, 1), 0, 100))
	equal(t, "report", decode[report](t, s.ok("demo", file, "--json")), report{Rows: 90, Queries: 10, Dim: 5, Recall: 1})

	left, err := filepath.Glob(filepath.Join(s.dir, "*"))
	must.OK(t, err)
	equal(t, "files left", fmt.Sprint(left), fmt.Sprint([]string{s.dir + string(os.PathSeparator) + file}))
}

func TestBench(t *testing.T) {
	s := newShell(t)
	// Row i lies at i on a line, so the neighbours of a query at -1 are the first rows.
	le := binary.LittleEndian
	point := func(x float32) []byte { return le.AppendUint32(le.AppendUint32(nil, 1), math.Float32bits(x)) }
	base, truth := []byte{}, le.AppendUint32(nil, 100)
	for i := range uint32(100) {
		base, truth = append(base, point(float32(i))...), le.AppendUint32(truth, i)
	}
	s.write("base.fvecs", string(base))
	s.write("query.fvecs", string(point(-1)))
	s.write("truth.ivecs", string(truth))
	s.write("metric", "l2\n")
	report := decode[struct {
		Points []struct{ Recall, QPS float64 }
	}](t, s.ok("bench", ".", "--json"))
	if len(report.Points) == 0 || report.Points[0].Recall != 1 || report.Points[0].QPS <= 0 {
		t.Errorf("got %+v", report)
	}
}
