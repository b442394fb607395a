package integration

import (
	"go/build"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// folderTable is the folders in the first column of one of the architecture's tables, in order.
type folderTable []string

func readFolderTable(doc, heading string) (folders folderTable) {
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

// rank returns the place of the innermost folder that holds dir, or -1 if none does.
func (folders folderTable) rank(dir string) int {
	rank := -1
	for i, folder := range folders {
		if strings.HasPrefix(dir+"/", folder+"/") && (rank < 0 || len(folder) > len(folders[rank])) {
			rank = i
		}
	}
	return rank
}

// These tests need no server, so this file has no build tag.
func TestImportsPointDownTheArchitecturesTable(t *testing.T) {
	const module = "github.com/cairn-search/cairn/"
	doc := string(must.Get(os.ReadFile("../docs/architecture.md")))
	product, helpers := readFolderTable(doc, "| Folder | Job |"), readFolderTable(doc, "| Folder | What it holds |")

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
		if strings.HasSuffix(dir, "test") || helpers.rank(dir) >= 0 {
			return nil
		}
		if product.rank(dir) < 0 {
			t.Errorf("%s is not in the table", dir)
		}
		for _, path := range pkg.Imports {
			if target, ours := strings.CutPrefix(path, module); ours && product.rank(target) < product.rank(dir) {
				t.Errorf("%s imports %s, which is not below it", dir, target)
			}
		}
		return nil
	}))
}

func TestTheArchitectureShowsEveryFolderOfInternal(t *testing.T) {
	doc := string(must.Get(os.ReadFile("../docs/architecture.md")))
	for _, entry := range must.Get(os.ReadDir("../internal")) {
		if !strings.Contains(doc, "\n  "+entry.Name()+"/ ") {
			t.Errorf("internal/%s is not in the tree", entry.Name())
		}
	}
}
