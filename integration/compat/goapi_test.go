//go:build integration

package compat

import (
	"go/importer"
	"go/token"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// apidiff compares stubs, and not the packages themselves. Its own export files hold the paths of
// a machine and belong to one toolchain. It also does not look into internal packages, so it would
// miss a change to a type such as client.Status, which is an alias of an internal one.
func TestGoAPI(t *testing.T) {
	record := func(t *testing.T, folder string) { writeStubs(t, filepath.Join(folder, "go")) }
	guard(t, record, func(t *testing.T, folder string) {
		released, now := t.TempDir(), t.TempDir()
		must.OK(t, os.CopyFS(released, os.DirFS(filepath.Join(folder, "go"))))
		writeStubs(t, now)
		apidiff := must.Get(teststack.Tool("apidiff"))
		before, after := exportStubs(t, apidiff, released), exportStubs(t, apidiff, now)
		report := splitLines(output(t, nil, apidiff, "-m", "-incompatible", before, after))
		if report = slices.DeleteFunc(report, raisesALimit); len(report) > 0 {
			t.Errorf("incompatible changes:\n%s", strings.Join(report, "\n"))
		}
	})
}

var changedLimit = regexp.MustCompile(`\.Max\w+: value changed from (\d+) to (\d+)$`)

// raisesALimit recognizes the one change of a constant under which all that worked still does.
func raisesALimit(change string) bool {
	m := changedLimit.FindStringSubmatch(change)
	return m != nil && must.Get(strconv.Atoi(m[2])) > must.Get(strconv.Atoi(m[1]))
}

// writeStubs writes a stub of each public package under dir.
func writeStubs(t *testing.T, dir string) {
	const libraries = `{{if and (ne .Name "main") .GoFiles}}{{.ImportPath}}{{end}}`
	list := []string{"list", "-C", subject.root, "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}
	var public []string
	for _, path := range splitLines(output(t, nil, "go", "list", "-C", subject.root, "-f", libraries, "./...")) {
		if !isInternal(path) {
			public = append(public, path)
		}
	}
	compiled := map[string]string{}
	for _, line := range splitLines(output(t, nil, "go", append(list, public...)...)) {
		path, file, _ := strings.Cut(line, " ")
		compiled[path] = file
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	for _, path := range public {
		pkg := must.Get(packages.Import(path))
		if pkg.Scope().Len() > 0 { // a folder of tests has only its doc comment
			writeFile(t, filepath.Join(dir, strings.TrimPrefix(path, module), "api.go"), stubOf(t, pkg))
		}
	}
}

// exportStubs makes dir a module with this one's requirements, and returns apidiff's file for it.
func exportStubs(t *testing.T, apidiff, dir string) string {
	for _, name := range []string{"go.mod", "go.sum"} {
		writeFile(t, filepath.Join(dir, name), string(must.Get(os.ReadFile(filepath.Join(subject.root, name)))))
	}
	output(t, nil, "go", "build", "-C", dir, "./...") // apidiff does not report every package that fails to load
	file := filepath.Join(dir, "export")
	cmd := teststack.Command(t.Context(), nil, apidiff, "-m", "-w", file, module)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return file
}
