//go:build integration

package integration

import (
	"bytes"
	"encoding/json"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// A deployment is one collection in a store of its own, driven through the
// command line, with a map of the rows that it should hold.
type deployment struct {
	t       *testing.T
	name    string
	env     []string
	vectors *synth.Source
	rows    map[string][]float32
}

const deploymentDim = 24

// deploy creates a collection. The caller starts its workers.
func deploy(t *testing.T, name string, env []string, createFlags ...string) *deployment {
	t.Helper()
	d := &deployment{t, name, env, synth.New(deploymentDim, 1), map[string][]float32{}}
	d.cairn("create", append(createFlags, "--dim", strconv.Itoa(deploymentDim))...)
	return d
}

// cairn runs a command on the collection.
func (d *deployment) cairn(command string, args ...string) string {
	d.t.Helper()
	return teststack.Cairn(d.t, d.env, append([]string{command, d.name}, args...)...)
}

func (d *deployment) cairnJSON(result any, command string, args ...string) {
	d.t.Helper()
	out := d.cairn(command, append(args, "--json")...)
	if err := json.Unmarshal([]byte(out), result); err != nil {
		d.t.Fatalf("cairn %s: %v\n%s", command, err, out)
	}
}

// A monitored worker serves its health and metrics at addr.
type monitored struct {
	*teststack.Process
	addr string
}

// start runs a worker and waits until it is ready.
func (d *deployment) start(program string, args ...string) monitored {
	d.t.Helper()
	w := monitored{addr: teststack.FreeAddr()}
	w.Process = teststack.Worker(d.t, d.env, program, append(args, "--http", w.addr)...)
	w.awaitReady(d.t)
	return w
}

func (w monitored) awaitReady(t *testing.T) {
	t.Helper()
	if err := w.Await(func() error { _, err := teststack.Fetch(w.addr, "/readyz"); return err }); err != nil {
		t.Fatal(err)
	}
}

type fileRow struct {
	ID     string    `json:"id"`
	Vector []float32 `json:"vector"`
}

func writeJSONLines(t *testing.T, rows []fileRow) string {
	t.Helper()
	var text bytes.Buffer
	for _, row := range rows {
		json.NewEncoder(&text).Encode(row)
	}
	path := filepath.Join(t.TempDir(), "rows.jsonl")
	if err := os.WriteFile(path, text.Bytes(), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// load gives the ids from first up to end new vectors.
func (d *deployment) load(first, end int, flags ...string) {
	d.t.Helper()
	var rows []fileRow
	for id := first; id < end; id++ {
		row := fileRow{strconv.Itoa(id), d.vectors.Next()}
		rows, d.rows[row.ID] = append(rows, row), row.Vector
	}
	d.cairn("load", append(flags, writeJSONLines(d.t, rows))...)
}

func (d *deployment) delete(first, end int) {
	d.t.Helper()
	var ids []string
	for id := first; id < end; id++ {
		ids = append(ids, strconv.Itoa(id))
		delete(d.rows, strconv.Itoa(id))
	}
	d.cairn("delete", ids...)
}

type collectionStatus struct {
	Rows     int `json:"rows"`
	TailRows int `json:"tail_rows"`
	Snapshot int `json:"snapshot"`
	Lag      int `json:"lag"`
	Rejected int `json:"rejected"`
}

func (d *deployment) status() (s collectionStatus) {
	d.t.Helper()
	d.cairnJSON(&s, "status")
	return s
}

func (d *deployment) search(queries [][]float32, flags ...string) []client.Result {
	d.t.Helper()
	rows := make([]fileRow, len(queries))
	for i, q := range queries {
		rows[i] = fileRow{strconv.Itoa(i), q}
	}
	var reply client.SearchReply
	d.cairnJSON(&reply, "search", append(flags, "--queries", writeJSONLines(d.t, rows))...)
	if len(reply.Results) != len(queries) {
		d.t.Fatalf("%d results for %d queries", len(reply.Results), len(queries))
	}
	return reply.Results
}

// recall compares default searches with a plain scan of the rows.
func (d *deployment) recall() float64 {
	d.t.Helper()
	var rows []index.Row
	for id, vector := range d.rows {
		rows = append(rows, index.Row{ID: id, Vector: vector})
	}
	queries, found := d.vectors.Take(100), 0
	for i, result := range d.search(queries) {
		for _, want := range oracle.Nearest(index.L2, rows, queries[i], 10) {
			if slices.ContainsFunc(result.Hits, func(h client.Hit) bool { return h.ID == want.ID }) {
				found++
			}
		}
	}
	return float64(found) / float64(10*len(queries))
}

// checkRows requires a scan to find each row exactly once, with its latest vector, and nothing else.
func (d *deployment) checkRows() {
	d.t.Helper()
	query := d.vectors.Next()
	var ids []string
	for _, hit := range d.search([][]float32{query}, "--exact", "-k", "10000")[0].Hits {
		ids = append(ids, hit.ID)
		if vector, ok := d.rows[hit.ID]; ok {
			if want := oracle.Distance(index.L2, query, vector); math.Abs(hit.Distance-want) > 1e-4*want {
				d.t.Fatalf("row %s is at distance %v, want %v", hit.ID, hit.Distance, want)
			}
		}
	}
	slices.Sort(ids)
	if diff := cmp.Diff(slices.Sorted(maps.Keys(d.rows)), ids); diff != "" {
		d.t.Fatalf("ids (-want +got):\n%.2000s", diff)
	}
}
