package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

func TestArrange(t *testing.T) {
	app := newParser(new(root), io.Discard, io.Discard).Model.Node
	for line, want := range map[string]string{
		"search c --vector -1,2 -k 3 --max-distance -.5": "search --vector=-1,2 --k=3 --max-distance=-.5 -- c",
		"--store s --json get c -5 --fields a 6":         "get --store=s --json --fields=a -- c -5 6",
		"delete c -- --json help":                        "delete -- c --json help",
		"load c - --first-id -3 b.npy":                   "load --first-id=-3 -- c - b.npy",
		"search c --filter --json":                       "search --filter --json -- c",
		"help search":                                    "search --help",
	} {
		if got := strings.Join(arrange(app, strings.Fields(line)), " "); got != want {
			t.Errorf("%s\n got %s\nwant %s", line, got, want)
		}
	}
}

func TestEveryCommandHasAnExample(t *testing.T) {
	for _, command := range newParser(new(root), io.Discard, io.Discard).Model.Children {
		if !strings.Contains(command.Detail, "cairn "+command.Name+" ") {
			t.Errorf("the help of %s has no example", command.Name)
		}
	}
}

func TestParseVector(t *testing.T) {
	for _, text := range []string{"1,-2.5,0.03", " [1, -2.5, 3e-2] ", "[ 1.  -2.5\n .03]", "(1,-2.5,.03,)"} {
		var got vector
		if err := got.UnmarshalText([]byte(text)); err != nil || !slices.Equal(got.elements, []float32{1, -2.5, 0.03}) {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"[]", "1,,2", "1,5 2,5", "1 ... 2", "1e39", "[1,2],[3,4]"} {
		var got vector
		if err := got.UnmarshalText([]byte(text)); err == nil {
			t.Errorf("%q gave %v", text, got)
		}
	}
}

func TestTablesAlignWideCharacters(t *testing.T) {
	var cells table
	cells.add("東京", "a")
	cells.add("e\u0301", "b")
	cells.add(shorten("東京都庁", 4), "c")
	var out bytes.Buffer
	if err := cells.write(&out); err != nil || out.String() != "東京  a\ne\u0301     b\n東…   c\n" {
		t.Errorf("got %q, %v", &out, err)
	}
}

func TestCalibrationTable(t *testing.T) {
	var out bytes.Buffer
	points := []index.Calibration{{K: 10, Recall: 0.99}, {K: 1, Recall: 0.99, Beam: 40}, {K: 10, Recall: 0.9, Beam: 12}, {K: 1, Recall: 0.9, Beam: 8}}
	want := "\nCalibration           k=1  k=10\nbeam for recall 0.9   8    12\nbeam for recall 0.99  40   scan\n"
	if err := calibration(points).write(&out); err != nil || out.String() != want {
		t.Errorf("got %q, %v", &out, err)
	}
}

func TestChunksOfHitsMakeOneReply(t *testing.T) {
	var got, want bytes.Buffer
	reply := client.SearchReply{Position: protocol.Position{Snapshot: 3, Offsets: protocol.Offsets{0: 9}}}
	out := newHitWriter(&session{console: newConsole(io.Discard, true), stdout: &got, json: true}, client.Query{}, true)
	for chunk := range 3 {
		results := []client.Result{{Hits: []client.Hit{{ID: strconv.Itoa(chunk)}}}, {Hits: []client.Hit{}}}
		reply.Results = append(reply.Results, results...)
		if err := out.write(results); err != nil {
			t.Fatal(err)
		}
	}
	if err := errors.Join(out.finish(reply.Position), writeJSON(&want, reply)); err != nil || got.String() != want.String() {
		t.Errorf("%v\n got %swant %s", err, &got, &want)
	}
}

func TestEmptyPagesLeaveTheJSONWhole(t *testing.T) {
	for want, pages := range map[string][][]int{"[]": {nil}, "[1]": {{}, {1}}, "[1,2,3]": {{1, 2}, {}, {3}, nil}} {
		var out bytes.Buffer
		var err error
		reply := jsonReply[int]{&out, `{"rows":[`}
		for _, page := range pages {
			err = errors.Join(err, reply.add(page))
		}
		if err = errors.Join(err, reply.end(map[string]int{"a": 1})); err != nil || out.String() != `{"rows":`+want+`,"a":1}`+"\n" {
			t.Errorf("%v gave %q, %v", pages, &out, err)
		}
	}
}

func TestBatchesAreBoundedInSizeAndDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const n = 300
		rows, batches := make(chan client.Row, n), make(chan []client.Row)
		vector := make([]float32, index.MaxDim)
		for i := range n {
			rows <- client.Row{ID: strconv.Itoa(i), Vector: vector}
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go gather(ctx, rows, batches) // rows stays open, as a pipe would
		for next := 0; next < n; {
			batch := <-batches
			if 4*len(vector)*(len(batch)-1) > batchBytes || batch[0].ID != strconv.Itoa(next) {
				t.Fatalf("after %d rows came a batch of %d from id %s", next, len(batch), batch[0].ID)
			}
			next += len(batch)
		}
	})
}

func TestProgressOffATerminalIsAFewPlainLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		c := newConsole(&out, false)
		c.progress("starting", unknown)
		time.Sleep(plainLineEvery + time.Second)
		c.progress("linking", 0.25)
		time.Sleep(plainLineEvery)
		c.endProgress()
		time.Sleep(2 * plainLineEvery)
		if out.String() != "starting\nlinking (25%)\n" {
			t.Errorf("got %q", &out)
		}
	})
}

func TestHoldoutKeepsQueriesOutOfTheRows(t *testing.T) {
	for rows, wantQueries := range map[int]int{1: 0, 2: 1, 50: 5, 1000: 20} {
		seen := map[float32]int{}
		held := holdout{size: 20, rng: rand.New(rand.NewPCG(1, 1)), emit: func(r client.Row) bool { seen[r.Vector[0]]++; return true }}
		for i := range rows {
			held.add(client.Row{Vector: []float32{float32(i)}})
		}
		queries := held.finish()
		if len(queries) != wantQueries || len(seen) != rows-wantQueries ||
			slices.ContainsFunc(queries, func(q []float32) bool { return seen[q[0]] > 0 }) {
			t.Errorf("%d rows: %d loaded and the queries %v", rows, len(seen), queries)
		}
	}
}

func TestRecallCountsMissesButNotTies(t *testing.T) {
	truth := []client.Result{{Hits: []client.Hit{{ID: "a", Distance: 1}, {ID: "b", Distance: 2}, {ID: "c", Distance: 3}, {ID: "d", Distance: 4}}}}
	found := []client.Result{{Hits: []client.Hit{{ID: "a", Distance: 1}, {ID: "d", Distance: 4}, {ID: "e", Distance: 4}, {ID: "f", Distance: 5}}}}
	if got := recall(found, truth); got != 0.75 {
		t.Errorf("got %v", got)
	}
}

func TestAFailedExportLeavesTheOldFile(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "rows.jsonl")
	for _, failure := range []error{nil, io.ErrShortWrite} {
		err := writeWhole(path, func(w io.Writer) error { fmt.Fprint(w, failure); return failure })
		content, _ := os.ReadFile(path)
		if files, _ := os.ReadDir(dir); !errors.Is(err, failure) || string(content) != "<nil>" || len(files) != 1 {
			t.Errorf("got %v, the content %q and the files %v", err, content, files)
		}
	}
}
