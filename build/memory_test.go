package build

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestMemoryDoesNotChangeTheFiles(t *testing.T) {
	t.Parallel()
	const limit = 1 << 20
	rows := numbered(synth.New(128, 1).Take(11000))
	for i := range rows {
		rows[i].Fields = map[string]any{"n": i, "tags": []string{rows[i/7].ID, "all"}}
	}
	var files [2]bytes.Buffer
	for i, memory := range []*index.Memory{nil, index.NewMemory(limit, t.TempDir())} {
		opts := Options{Memory: memory}
		whole, x, _ := write(t, index.L2, rows[:9000], opts)
		files[i].Write(whole)
		must.OK(t, x.Apply(rows[8500:]))
		if kept := must.Get(Update(t.Context(), &files[i], index.Schema{Dim: 128}, x.Table(), opts)); kept != 1 || spill.Room(memory, limit) != limit {
			t.Errorf("the update kept %d files, and left room for %d bytes", kept, spill.Room(memory, limit))
		}
	}
	if !bytes.Equal(files[0].Bytes(), files[1].Bytes()) {
		t.Error("the files differ")
	}
}

func TestABuildThatCannotSpillSaysWhere(t *testing.T) {
	blocked := filepath.Join(t.TempDir(), "cache")
	must.OK(t, os.WriteFile(blocked, nil, 0o600))
	rows := numbered(synth.New(8, 1).Take(3000))
	must.Say(t, Write(t.Context(), io.Discard, index.Schema{Dim: 8}, rows, Options{Memory: index.NewMemory(1, blocked)}), blocked)
}
