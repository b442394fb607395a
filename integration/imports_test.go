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

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// folderTable returns the folders in the first column of one of the architecture's tables, in order.
func folderTable(doc, heading string) (folders []string) {
	_, table, _ := strings.Cut(doc, heading)
	table, _, _ = strings.Cut(table, "\n\n")
	quoted := regexp.MustCompile("`([^`]+?)/?`")
	for row := range strings.Lines(table) {
		cell, _, _ := strings.Cut(strings.TrimPrefix(row, "|"), "|")
		for _, m := range quoted.FindAllStringSubmatch(cell, -1) {
			folders = append(folders, m[1])
		}
	}
	return folders
}

// This test needs no server, so this file has no build tag.
func TestImportsPointDownTheArchitecturesTable(t *testing.T) {
	const module = "github.com/cairn-search/cairn/"
	doc := string(must.Get(os.ReadFile("../docs/architecture.md")))
	product, helpers := folderTable(doc, "| Folder | Job |"), folderTable(doc, "| Folder | What it holds |")

	unseen := slices.Concat(product, helpers)
	must.OK(t, fs.WalkDir(os.DirFS(".."), ".", func(dir string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() || dir == "." {
			return err
		}
		if name := entry.Name(); name == "testdata" || name[0] == '.' || name[0] == '_' {
			return fs.SkipDir
		}
		pkg, _ := build.ImportDir(filepath.Join("..", dir), 0)
		if len(pkg.GoFiles) == 0 {
			return nil
		}
		if pkg.Doc == "" {
			t.Errorf("%s has no doc comment", dir)
		}
		unseen = slices.DeleteFunc(unseen, func(folder string) bool { return folder == dir })
		if slices.Contains(helpers, dir) {
			return nil
		}
		rank := slices.Index(product, dir)
		if rank < 0 {
			t.Errorf("%s is not in the table", dir)
		}
		for _, path := range pkg.Imports {
			if target, ours := strings.CutPrefix(path, module); ours && slices.Index(product, target) < rank {
				t.Errorf("%s imports %s, which is not below it", dir, target)
			}
		}
		return nil
	}))
	if len(unseen) > 0 {
		t.Errorf("the tables list %v, which are not packages", unseen)
	}
}
