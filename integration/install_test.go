//go:build integration

package integration

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const modulePath = "github.com/cairn-search/cairn"

func checkoutRoot(t *testing.T) string {
	t.Helper()
	root, err := teststack.Root()
	if err != nil {
		t.Fatal(err)
	}
	return root
}

// shell runs a script in dir, requires it to succeed, and returns its output.
func shell(t *testing.T, env []string, dir, script string) string {
	t.Helper()
	const prelude = `trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT; cd "$1"; shift` + "\n"
	r := teststack.Run(t, env, "bash", "-e", "-o", "pipefail", "-c", prelude+script, "bash", dir)
	if r.Code != 0 {
		t.Fatalf("exit %d from\n%s\n%s%s", r.Code, script, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// onPath returns a setting that puts directories first on the search path.
func onPath(dirs ...string) string {
	return "PATH=" + strings.Join(append(dirs, os.Getenv("PATH")), string(os.PathListSeparator))
}

// runMainJob uses all four programs in bin, from an empty directory.
func runMainJob(t *testing.T, name, bin string) {
	t.Helper()
	dir := t.TempDir()
	out := shell(t, append(stack.Env(name), onPath(bin), "BIN="+bin, "NAME="+name, "XDG_CACHE_HOME="+dir), dir, `
		for program in cairn ingest builder query; do test "$(command -v $program)" = "$BIN/$program"; done
		cairn create $NAME --dim 2 >&2
		ingest >&2 &
		query >&2 &
		printf '%s\n' '{"id": "far", "vector": [9, 9]}' '{"id": "near", "vector": [1, 2]}' >rows.jsonl
		cairn load $NAME rows.jsonl >&2
		builder --once >&2
		cairn search $NAME --vector 1,1 -k 1 --snapshot 1 --json`)
	if !strings.Contains(out, `"near"`) || strings.Contains(out, `"far"`) {
		t.Errorf("the search printed %s", out)
	}
}

func TestArchive(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	name := "cairn-v0.0.0-test-" + runtime.GOOS + "-" + runtime.GOARCH
	version := shell(t, []string{"VERSION=v0.0.0-test", "ROOT=" + checkoutRoot(t), "NAME=" + name}, dir, `
		"$ROOT/scripts/archive" . `+runtime.GOOS+"/"+runtime.GOARCH+` >&2
		tar -xzf $NAME.tar.gz
		test -s $NAME/LICENSE
		$NAME/cairn --version`)
	if version != "cairn v0.0.0-test\n" {
		t.Errorf("--version printed %q", version)
	}
	runMainJob(t, "archive", filepath.Join(dir, name))
}

// TestModule uses the last commit the way Go would fetch it from its home.
func TestModule(t *testing.T) {
	t.Parallel()
	root := checkoutRoot(t)
	env := []string{
		"MODULE=" + modulePath,
		"COMMIT=" + strings.TrimSpace(shell(t, nil, root, "git rev-parse HEAD")),
		"GOPRIVATE=" + modulePath,
		"GIT_ALLOW_PROTOCOL=file",
		"GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://" + root + ".insteadOf",
		"GIT_CONFIG_VALUE_0=https://" + modulePath,
	}

	bin := t.TempDir()
	shell(t, append(env, "GOBIN="+bin), bin, `go install -ldflags=-w "$MODULE/cmd/...@$COMMIT"`)
	runMainJob(t, "installed", bin)

	// The documented Go examples, run from another module. The collections get names that no other test has.
	servers := stack.Env("imported")
	for _, name := range []string{"imported", "imported-stock"} {
		teststack.Cairn(t, servers, "create", name, "--dim", "2")
	}
	teststack.Worker(t, servers, "ingest")
	teststack.Worker(t, servers, "query", "--cache-dir", t.TempDir())
	out := shell(t, slices.Concat(env, servers, []string{"ROOT=" + root}), t.TempDir(), `
		for package in build client; do
			mkdir $package
			sed 's/"products"/"imported"/; s/"stock"/"imported-stock"/' "$ROOT/$package/example_test.go" >$package/example_test.go
		done
		go mod init example.com/importer
		go get "$MODULE@$COMMIT"
		go test -mod=mod -v ./...`)
	for _, example := range []string{"ExampleWrite", "Example"} {
		if !strings.Contains(out, "--- PASS: "+example+" ") {
			t.Errorf("%s did not pass in the importing module:\n%s", example, out)
		}
	}
}
