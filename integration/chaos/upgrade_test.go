//go:build chaos

package chaos

import (
	"bytes"
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const (
	catalogKey = "catalogs/" + name + ".json"
	// refusal is what a released program says of a collection that has moved on.
	refusal = catalogKey + ": catalog format version 2 is written by a newer Cairn"
)

// buildRelease builds the programs of a commit, and returns their directory.
func buildRelease(t *testing.T, commit string) string {
	dir := t.TempDir()
	archive, bin := filepath.Join(dir, "source.tar"), filepath.Join(dir, "bin")
	for _, argv := range [][]string{
		{"git", "-C", must.Get(teststack.Root()), "archive", "-o", archive, commit},
		{"tar", "-C", dir, "-xf", archive},
		{"go", "build", "-C", dir, "-buildvcs=false", "-o", bin + "/", "./cmd/..."},
	} {
		result := teststack.Run(t, nil, argv[0], argv[1:]...)
		if result.Code != 0 {
			t.Fatalf("cannot build the release to upgrade from; commit %s must be in this clone's history\n%q: %s", commit, argv, result.Stderr)
		}
	}
	return bin
}

// upgrade replaces the released workers one at a time. The builders come last, because the first build by a
// new one moves the collection to a format that released workers refuse.
func (r *trial) upgrade() {
	for _, n := range slices.Concat(r.nodes("ingest"), r.nodes("query")) {
		r.replace(n)
		r.settle()
		r.must(r.checkFormat(1))
	}
	builders := r.nodes("builder")
	r.replace(builders[0])
	r.must(teststack.Eventually(func() error { return r.checkFormat(2) }))
	r.must(awaitRefusal(builders[1].Process))
	r.replace(builders[1])
	// The release left stamps to producers, whose clocks are about to go wrong.
	r.must(r.kafka.Configure(topicOf(name), "message.timestamp.type", "LogAppendTime"))
	r.settle()
}

func (r *trial) replace(n *node) {
	r.Helper()
	if err := n.Stop(); err != nil {
		r.Fatalf("the released %s on SIGTERM: %v\n%s", n.name, err, n.Tail())
	}
	r.must(n.spawn(teststack.Program(r, n.role)))
	r.must(n.awaitReady())
	r.upgraded++
	r.Logf("%s upgraded %s", clock(), n.name)
}

func (r *trial) storedCatalog() []byte {
	r.Helper()
	data, _, err := r.store.Get(r.ctx, catalogKey)
	r.must(err)
	return data
}

func (r *trial) checkFormat(want int) error {
	var envelope struct{ Format int }
	r.must(json.Unmarshal(r.storedCatalog(), &envelope))
	if envelope.Format != want {
		return fmt.Errorf("the catalog has format %d, want %d", envelope.Format, want)
	}
	return nil
}

func awaitRefusal(p *teststack.Process) error {
	return p.Await(func() error {
		if !strings.Contains(p.Log(), refusal) {
			return fmt.Errorf("it has not said %q", refusal)
		}
		return nil
	})
}

// checkRefusals runs the released programs on the upgraded collection. Nothing else may be writing to it.
func (r *trial) checkRefusals(release string) {
	before := r.storedCatalog()
	env := append(slices.Clone(r.env), "CAIRN_HTTP="+teststack.FreeAddr())
	for _, argv := range [][]string{
		{"cairn", "status", name},
		{"cairn", "verify", name},
		{"cairn", "build", name, "--force"},
		{"cairn", "rollback", name, fmt.Sprint(r.load.data.Catalog().Serving)},
		{"cairn", "create", name, "--dim", fmt.Sprint(dim)},
		{"cairn", "drop", name, "--yes"},
		{"builder", "--once", "--keep-versions", "1"},
	} {
		result := teststack.Run(r, env, filepath.Join(release, argv[0]), argv[1:]...)
		if said := result.Stdout + result.Stderr; result.Code == 0 || !strings.Contains(said, refusal) {
			r.Errorf("the released %q: exit %d\n%s", argv, result.Code, said)
		}
	}
	for _, role := range anyWorker {
		p, err := teststack.Spawn(filepath.Join(r.dir, "released-"+role+".log"), env, filepath.Join(release, role))
		r.must(err)
		err = awaitRefusal(p)
		p.Kill()
		r.must(err)
	}
	if after := r.storedCatalog(); !bytes.Equal(before, after) {
		r.Errorf("the released programs changed the catalog from\n%s\nto\n%s", before, after)
	}
	teststack.Cairn(r, r.env, "verify", name)
}
