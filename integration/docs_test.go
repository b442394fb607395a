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

	"github.com/cairn-search/cairn/internal/teststack"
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

// TestNATSCommands runs each `nats` request that the docs show.
func TestNATSCommands(t *testing.T) {
	t.Parallel()
	env := append(stack.Env("products"), onPath(filepath.Dir(tool(t, "nats"))), "XDG_CONFIG_HOME="+t.TempDir())
	d := &deployment{t: t, name: "products", env: env}
	d.cairn("create", "--dim", "2")
	d.start("ingest")
	d.start("query")
	d.cairn("load", writeJSONLines(t, []fileRow{{"7", []float32{0.1, 0.2}}}))

	commands := captures(`(?m)^(nats .*request .*)$`, readDoc(t, "docs/protocol.md"))
	if len(commands) == 0 {
		t.Fatal("docs/protocol.md shows no nats command")
	}
	for _, command := range commands {
		out := shell(t, env, t.TempDir(), command)
		// It exits with 0 even if nothing answers.
		if !json.Valid([]byte(out)) || !regexp.MustCompile(`"id":"7"|"rows":1|"state":"serving"`).MatchString(out) {
			t.Errorf("%s\nprinted %s", command, out)
		}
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
