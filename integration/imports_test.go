package integration

import (
	"go/build"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/must"
)

// It needs no server, so this file has no build tag.
func TestImportsPointDownTheArchitecturesTable(t *testing.T) {
	const module = "github.com/cairn-search/cairn/"
	doc := string(must.Get(os.ReadFile("../docs/architecture.md")))
	_, table, _ := strings.Cut(doc, "| Folder | Job |")
	table, others, _ := strings.Cut(table, "\n\n")
	quoted := regexp.MustCompile("`([^`]+?)/?`")
	var folders []string
	for row := range strings.Lines(table) {
		cell, _, _ := strings.Cut(strings.TrimPrefix(row, "|"), "|")
		for _, m := range quoted.FindAllStringSubmatch(cell, -1) {
			folders = append(folders, m[1])
		}
	}
	rank := func(dir string) int {
		return slices.IndexFunc(folders, func(f string) bool { return strings.HasPrefix(dir+"/", f+"/") })
	}
	others, _, _ = strings.Cut(others, "\n\n")

	must.OK(t, fs.WalkDir(os.DirFS(".."), ".", func(dir string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() || dir == "." {
			return err
		} else if name := entry.Name(); name == "testdata" || name[0] == '.' || name[0] == '_' {
			return fs.SkipDir
		}
		pkg, _ := build.ImportDir(filepath.Join("..", dir), 0)
		if len(pkg.GoFiles) == 0 {
			return nil
		}
		if pkg.Doc == "" {
			t.Errorf("%s has no doc comment", dir)
		}
		if strings.HasSuffix(dir, "test") || slices.ContainsFunc(quoted.FindAllStringSubmatch(others, -1),
			func(m []string) bool { return strings.HasPrefix(dir+"/", m[1]+"/") }) {
			return nil // a helper of tests or benchmarks
		}
		if rank(dir) < 0 {
			t.Errorf("%s is not in the table", dir)
		}
		for _, path := range pkg.Imports {
			if target, ours := strings.CutPrefix(path, module); ours && target != "internal/synth" && rank(target) < rank(dir) {
				t.Errorf("%s imports %s, which is not below it", dir, target)
			}
		}
		return nil
	}))
}
