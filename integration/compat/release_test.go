//go:build integration

package compat

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

var (
	recordName = flag.String("record", "", "record what this `folder` of testdata lacks of a release, and check nothing")
	recordFrom = flag.String("from", ".", "the `checkout` to record, absolute or relative to the top of this one")
)

// A tree is a checkout of Cairn, with its programs built.
type tree struct{ root, bin string }

// subject is this checkout, or the one that is being recorded.
var subject tree

func TestMain(m *testing.M) {
	flag.Parse()
	subject.root = must.Get(teststack.Root())
	if *recordName == "" {
		subject.bin = must.Get(teststack.Binaries())
		m.Run()
		return
	}
	if filepath.IsAbs(*recordFrom) {
		subject.root = *recordFrom
	} else {
		subject.root = filepath.Join(subject.root, *recordFrom)
	}
	subject.bin = must.Get(os.MkdirTemp("", "cairn-release-"))
	defer os.RemoveAll(subject.bin)
	m.Run()
}

// guard runs check on every release's recording of this name. Under -record it makes the recording
// instead, unless the release has it: none is ever made twice.
func guard(t *testing.T, name string, record, check func(t *testing.T, path string)) {
	if *recordName == "" {
		for _, release := range releases(t) {
			t.Run(release, func(t *testing.T) { check(t, filepath.Join("testdata", release, name)) })
		}
	} else if path, lacking := recordingPath(name); lacking {
		output(t, nil, "go", "build", "-C", subject.root, "-o", subject.bin+"/", "./cmd/...")
		record(t, path)
	}
}

func recordingPath(name string) (path string, lacking bool) {
	path = filepath.Join("testdata", *recordName, name)
	_, err := os.Stat(path)
	return path, os.IsNotExist(err)
}

func releases(t *testing.T) (names []string) {
	for _, folder := range must.Get(os.ReadDir("testdata")) {
		names = append(names, folder.Name())
	}
	if len(names) == 0 {
		t.Fatal("no release is recorded in testdata")
	}
	return names
}

func (r tree) program(name string) string { return filepath.Join(r.bin, name) }

// pythonEnv makes `import cairn` find the tree's client.
func (r tree) pythonEnv() []string {
	return []string{"PYTHONPATH=" + filepath.Join(r.root, "client/python/src")}
}

// output runs a program that must succeed, and returns what it printed.
func output(t *testing.T, env []string, path string, args ...string) string {
	t.Helper()
	result := teststack.Run(t, env, path, args...)
	if result.Code != 0 {
		t.Fatalf("%s %q: exit %d\n%s%s", path, args, result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

func readLines(t *testing.T, path string) []string {
	t.Helper()
	text, err := os.ReadFile(path)
	must.OK(t, err)
	if len(text) == 0 {
		t.Fatalf("%s is empty", path)
	}
	return splitLines(string(text))
}

func splitLines(text string) []string { return strings.Split(strings.TrimSpace(text), "\n") }

// writeRecording writes nothing after a failure, because a recording is never replaced.
func writeRecording(t *testing.T, path, text string) {
	if !t.Failed() {
		writeFile(t, path, text)
	}
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	must.OK(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must.OK(t, os.WriteFile(path, []byte(text), 0o644))
}
