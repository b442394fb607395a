package query

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// spoil flips a bit of a vector in the worker's cached file.
func (w *world) spoil(p *process, vector []float32) {
	path := must.Get(filepath.Glob(filepath.Join(p.cache, "*.index")))[0]
	data := must.Get(os.ReadFile(path))
	at := bytes.Index(data, section.Bytes(vector))
	file := must.Get(os.OpenFile(path, os.O_WRONLY, 0))
	must.Get(file.WriteAt([]byte{data[at] ^ 1}, int64(at)))
	must.OK(w, file.Close())
}

func TestADamagedCacheIsReplacedUnderTheRequest(t *testing.T) {
	const rows, dim = 2200, 128 // enough for the originals to stay on disk
	w := newWorld(t).create(dim, 1)
	vectors := w.vectors.Take(rows)
	var all []index.Row
	for i, v := range vectors {
		all = append(all, row(strconv.Itoa(i), v...))
	}
	w.put(all...)
	w.build()
	end := w.put(row("later", vectors[0]...))
	p := w.start(Config{Poll: never, AuditShare: new(0.0)})

	w.spoil(p, vectors[1])
	got := w.get(object{"id": 1})
	w.equal([]any{got.Rows[0].Vector, got.Offsets, p.metric("cache_damage_total")}, []any{vectors[1], end, 1.0})

	w.spoil(p, vectors[2])
	hit := w.search(object{"vector": vectors[2], "after": end, "exact": true}).Results[0].Hits[0]
	w.equal([]any{hit, p.metric("cache_damage_total")}, []any{protocol.Hit{ID: "2"}, 2.0})

	w.spoil(p, vectors[3])
	w.equal(w.get(object{"id": 3, "snapshot": 1}).Rows[0].Vector, vectors[3])
	status := w.status(nil)
	w.equal([]any{status.Rows, len(status.Problems), p.metric("snapshot_refusals_total")}, []any{rows + 1, 0, 0.0})
}

// cut empties the worker's cached file, so that reading its mapping raises SIGBUS, as a disk error does.
func (w *world) cut(p *process) {
	must.OK(w, os.Truncate(must.Get(filepath.Glob(filepath.Join(p.cache, "*.index")))[0], 0))
}

func TestAPartIsFetchedAgainAfterAFaultUnderItsMapping(t *testing.T) {
	const rows, dim = 2200, 128
	w := newWorld(t).create(dim, 1)
	vectors := w.vectors.Take(rows)
	var all []index.Row
	for i, v := range vectors {
		all = append(all, row(strconv.Itoa(i), v...))
	}
	w.put(all...)
	w.build()
	p := w.start(Config{Poll: never, AuditShare: new(0.0)})

	w.cut(p)
	hit := w.search(object{"vector": vectors[1]}).Results[0].Hits[0]
	w.equal([]any{hit, p.metric("cache_damage_total")}, []any{protocol.Hit{ID: "1"}, 1.0})

	w.cut(p)
	got := w.get(object{"id": 2})
	w.equal([]any{got.Rows[0].Vector, p.metric("cache_damage_total")}, []any{vectors[2], 2.0})

	w.cut(p) // which the follower meets, when it looks for the row that a write replaces
	end := w.put(row("3", vectors[4]...))
	got = w.get(object{"id": 3, "after": end})
	w.equal([]any{got.Rows[0].Vector, p.metric("cache_damage_total")}, []any{vectors[4], 3.0})

	w.get(object{"id": 3, "snapshot": 1})
	w.cut(p)
	w.equal(w.get(object{"id": 3, "snapshot": 1}).Rows[0].Vector, vectors[3])
	status := w.status(end)
	w.equal([]any{status.Rows, len(status.Problems), p.metric("snapshot_refusals_total")}, []any{rows, 0, 0.0})
}

func TestATailWithNowhereToSpillIsAProblem(t *testing.T) {
	w := newWorld(t).create(256, 1)
	p := w.start(Config{Poll: 10 * time.Millisecond, MemoryBytes: 1})
	must.OK(w, os.RemoveAll(p.cache))
	must.OK(w, os.WriteFile(p.cache, nil, 0o600)) // a file is in the way of the directory
	end := w.fill(0, 8000)
	must.Eventually(w, "it is reported", func() bool { return mentions(w.status(nil).Problems, p.cache) })
	must.OK(w, os.Remove(p.cache))
	must.OK(w, os.Mkdir(p.cache, 0o700))
	w.equal(w.status(end).Rows, 8000)
}
