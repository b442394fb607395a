//go:build chaos

package chaos

import (
	"context"
	"errors"
	"path/filepath"
	"testing"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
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

// upgrade moves a deployment from the release to this checkout. The loads are strict when it starts, so no call may fail.
//
// Query workers of two releases share the clients' requests, but need not ask each other for shards. So a whole
// new set starts before the old one stops. While either set is incomplete, its workers may answer "unavailable",
// and the clients must try again. Ingest and the builders go last, since only new query workers are sure to
// read what new ones write. They all stop before one starts, as a new format requires. Only then are there
// new kinds of write, and deletes by new clients.
func (r *trial) upgrade() {
	for _, n := range r.nodes("query") {
		r.startUpgraded(n)
		r.callWithEveryClient(n.name + " upgraded")
	}
	r.must(r.awaitReplicas())
	for _, n := range r.retiring {
		r.stopReleased(n)
		r.callWithEveryClient("the released " + n.name + " stopped")
	}
	r.retiring = nil
	r.settle()
	for _, n := range r.nodes(writing...) {
		r.stopReleased(n)
	}
	for _, n := range r.nodes(writing...) {
		r.startUpgraded(n)
	}
	r.callWithEveryClient("every worker upgraded")
	r.settle()
	for _, l := range r.loads() {
		l.released.Store(nil)
	}
	r.callWithEveryClient("every client upgraded")
	r.settle()
	for _, l := range r.loads() {
		r.must(l.relax())
	}

	// The run requires merges and sleep of today's workers, so the release's do not count.
	r.mu.Lock()
	defer r.mu.Unlock()
	r.builds.Whole, r.builds.Deltas, r.builds.Merges = 0, 0, 0
	clear(r.slept)
	clear(r.woke)
}

func (r *trial) stopReleased(n *node) {
	r.Helper()
	if err := n.Stop(); err != nil {
		r.Fatalf("the released %s on SIGTERM: %v\n%s", n.name, err, n.Tail())
	}
}

func (r *trial) startUpgraded(n *node) {
	r.Helper()
	r.must(n.spawn(teststack.Program(r, n.role)))
	r.must(n.awaitReady())
	r.upgraded++
}

// unavailable is a client whose reads and writes fail in a way that faults would excuse.
type unavailable struct{ caller }

func (unavailable) Put(context.Context, string, []client.Row) (client.Receipt, error) {
	return client.Receipt{}, client.ErrUnavailable
}

func (unavailable) Search(context.Context, string, client.Query) (*client.SearchReply, error) {
	return nil, client.ErrUnavailable
}

func TestAStrictLoadExcusesNoFailure(t *testing.T) {
	for name, call := range map[string]func(context.Context, *user){
		"read":  func(ctx context.Context, u *user) { u.tolerate(u.audit(ctx, 0, client.Query{})) },
		"write": func(ctx context.Context, u *user) { u.send(ctx, nil) },
	} {
		ctx, cancel := context.WithTimeout(t.Context(), readTimeout) // a write is repeated until then
		var failure error
		l := &load{fail: func(err error) {
			failure = errors.Join(failure, err)
			cancel()
		}}
		l.strict.Store(true)
		call(ctx, l.newUser(unavailable{}))
		cancel()
		if failure == nil {
			t.Errorf("a failed %s did not fail the run", name)
		}
	}
}
