//go:build integration

package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

func readDoc(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(checkoutRoot(t), path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func tool(t *testing.T, name string) string {
	t.Helper()
	path, err := teststack.Tool(name)
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// captures returns what the pattern's group matches, each time it does.
func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

const shellBlock = "```sh\n((?s:.*?))```"

// TestREADME runs the blocks that are marked for CI, in one shell.
func TestREADME(t *testing.T) {
	t.Parallel()
	blocks := captures("<!-- ci -->\n"+shellBlock, readDoc(t, "README.md"))
	if len(blocks) == 0 {
		t.Fatal("README.md marks no commands for CI")
	}
	teststack.Program(t, "cairn") // so that its `make build` has nothing to replace under other tests
	shell(t, []string{onPath(filepath.Dir(tool(t, "python")))}, checkoutRoot(t), strings.Join(blocks, "\n"))
}

// TestToolsInTheDocs runs the `nats` and `kcat` commands that the docs show, on the collection that they name.
func TestToolsInTheDocs(t *testing.T) {
	t.Parallel()
	path := onPath(filepath.Dir(teststack.Program(t, "cairn")), filepath.Dir(tool(t, "nats")), filepath.Dir(tool(t, "python")))
	tool(t, "kcat") // installed on the system's path
	d := &deployment{t: t, name: "products", env: append(stack.Env("products"), path, "XDG_CONFIG_HOME="+t.TempDir())}
	d.cairn("create", "--dim", "2")
	d.start("ingest")
	d.start("query")
	d.cairn("load", writeJSONLines(t, []fileRow{{"7", []float32{0.1, 0.2}}}))

	requests := captures(`(?m)^(nats .*request .*)$`, readDoc(t, "docs/protocol.md"))
	if len(requests) == 0 {
		t.Fatal("docs/protocol.md shows no nats command")
	}
	for _, command := range requests {
		out := shell(t, d.env, t.TempDir(), command)
		// It exits with 0 even if nothing answers.
		// The workers of other tests answer a roll call too, so there may be a reply on each of several lines.
		notJSON := func(line string) bool { return !json.Valid([]byte(line)) }
		if slices.ContainsFunc(strings.FieldsFunc(out, func(r rune) bool { return r == '\n' }), notJSON) ||
			!regexp.MustCompile(`"id":"7"|"rows":1|"state":"serving"`).MatchString(out) {
			t.Errorf("%s\nprinted %s", command, out)
		}
	}

	pages, err := filepath.Glob(filepath.Join(checkoutRoot(t), "docs", "*.md"))
	if err != nil {
		t.Fatal(err)
	}
	var shown string
	for _, page := range pages {
		blocks := captures(shellBlock, readDoc(t, "docs/"+filepath.Base(page)))
		script := strings.Join(slices.DeleteFunc(blocks, func(b string) bool { return !strings.Contains(b, "kcat ") }), "\n")
		shell(t, d.env, t.TempDir(), script)
		shown += script
	}
	if !regexp.MustCompile(`kcat .*-P`).MatchString(shown) {
		t.Fatal("the docs do not show how to write with kcat")
	}
	d.await(func(s collectionStatus) bool { return s.Lag == 0 })
	if s := d.status(); s.Rows < 2 || s.Rejected > 0 {
		t.Errorf("after the kcat commands the status is %+v", s)
	}
}

// checkDocumentedMetrics requires docs/operations.md to list just the metrics that the workers have.
func checkDocumentedMetrics(t *testing.T, workers ...monitored) {
	t.Helper()
	documented := captures("(?m)^\\| `(cairn_[a-z_]+)` \\|", readDoc(t, "docs/operations.md"))
	slices.Sort(documented)
	var pages string
	err := teststack.Eventually(func() error { // a worker's series appear with its first look at a collection
		pages = ""
		for _, w := range workers {
			page, err := teststack.Fetch(w.addr, "/metrics")
			if err != nil {
				return err
			}
			pages += page
		}
		if !strings.Contains(pages, "cairn_builder_tail_writes") {
			return fmt.Errorf("the builder has no gauges:\n%s", pages)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	// These two have no series until something fails.
	served := append(captures(`(?m)^# TYPE (cairn_\w+)`, pages), "cairn_query_errors_total", "cairn_query_snapshot_refusals_total")
	slices.Sort(served)
	if diff := cmp.Diff(documented, slices.Compact(served)); diff != "" {
		t.Errorf("metrics (-documented +served):\n%s", diff)
	}
}
