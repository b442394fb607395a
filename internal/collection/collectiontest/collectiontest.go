// Package collectiontest gives tests a collection in a directory, and a plain map to judge it by.
package collectiontest

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin/survey"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

// Name and Dim are those of every test collection.
const (
	Name = "test"
	Dim  = 4
)

// World is a collection and what it should hold. Its methods fail the test on an error.
type World struct {
	T     testing.TB
	Dir   string
	Store objectstore.Store
	Cache *collection.Cache
	*collection.Collection
	// Want has the winning write to each id, deletes included.
	Want map[string]index.Row
}

// Settings returns a test collection's settings.
func Settings(partitions, shards int) collection.Settings {
	return collection.Settings{
		Name: Name, Schema: index.Schema{Dim: Dim}, Topic: collection.DefaultTopic(Name), Partitions: partitions, Shards: shards,
	}
}

// New creates an empty collection.
func New(t testing.TB, partitions, shards int) *World {
	t.Helper()
	w := newWorld(t)
	w.Collection = must.Get(collection.Create(t.Context(), w.Store, Settings(partitions, shards), nil, false))
	return w
}

func newWorld(t testing.TB) *World {
	dir := t.TempDir()
	return &World{T: t, Dir: dir, Store: must.Get(objectstore.Open(dir, objectstore.Config{})), Cache: NewCache(t), Want: make(map[string]index.Row)}
}

// NewCache returns an empty cache.
func NewCache(t testing.TB) *collection.Cache {
	return must.Get(collection.CacheConfig{Dir: t.TempDir()}.Open())
}

// Fork copies the world, with an empty cache.
func (w *World) Fork(t testing.TB) *World {
	t.Helper()
	fork := Copy(t, w.Dir)
	fork.Want = maps.Clone(w.Want)
	return fork
}

// Copy returns a copy of the store in dir. The caller says what it should hold.
func Copy(t testing.TB, dir string) *World {
	t.Helper()
	w := newWorld(t)
	must.OK(t, os.CopyFS(w.Dir, os.DirFS(dir)))
	w.Collection = w.Open(w.Store)
	return w
}

// Open opens the collection again, as another process would, through store.
func (w *World) Open(store objectstore.Store) *collection.Collection {
	return must.Get(collection.Open(w.T.Context(), store, Name))
}

// Now reads the catalog.
func (w *World) Now() *collection.Catalog { return must.Get(w.Refresh(w.T.Context())) }

// Put returns a row whose vector and fields show the value x.
func Put(id any, x float32) index.Row {
	return index.Row{ID: fmt.Sprint(id), Vector: []float32{x, 1, -x, 0.5}, Fields: map[string]any{"x": float64(x)}}
}

// Delete returns the deletion of id.
func Delete(id any) index.Row { return index.Row{ID: fmt.Sprint(id), Kind: index.Delete} }

// Puts returns rows with the ids from up to to, whose values are their ids plus x.
func Puts(from, to int, x float32) []index.Row {
	var rows []index.Row
	for id := from; id < to; id++ {
		rows = append(rows, Put(id, float32(id)+x))
	}
	return rows
}

// Expect records that a message with these rows is at the place given by at, whose Row is ignored.
// It returns the rows with their versions.
func (w *World) Expect(at index.Version, rows []index.Row) []index.Row {
	placed := make([]index.Row, len(rows))
	for i, r := range rows {
		r.Version = at
		r.Version.Row = int32(i)
		w.fold(r)
		placed[i] = r
	}
	return placed
}

// fold takes a write into Want. It knows nothing of nested fields, updates, or writes that come after their truncation.
func (w *World) fold(r index.Row) {
	old, known := w.Want[r.ID]
	changes := known && old.Kind == index.Put && old.Version.Partition == r.Version.Partition
	switch {
	case r.Kind == index.Truncate:
		maps.DeleteFunc(w.Want, func(_ string, old index.Row) bool { return old.Version.Compare(r.Version) < 0 })
	case r.Kind == index.ConditionalDelete && changes && max(old.Version.Offset, old.Patched.Offset) < r.Before:
		w.Want[r.ID] = index.Row{ID: r.ID, Kind: index.Delete, Version: old.Version}
	case r.Kind == index.Patch && changes:
		merged := map[string]any{}
		maps.Copy(merged, old.Fields)
		maps.Copy(merged, r.Fields)
		maps.DeleteFunc(merged, func(_ string, v any) bool { return v == nil })
		if old.Fields, old.Patched = merged, r.Version; r.Vector != nil {
			old.Vector, old.NoVector = r.Vector, false
		}
		w.Want[r.ID] = old
	case r.Kind != index.Patch && r.Kind != index.ConditionalDelete && (!known || r.Version.Compare(old.Version) > 0):
		w.Want[r.ID] = r
	}
}

// Append stores a segment of one message, as ingest would.
func (w *World) Append(partition int, timestamp int64, rows ...index.Row) {
	w.T.Helper()
	writer := must.Get(w.NewWriter(w.T.Context(), partition))
	end, batch := w.Message(partition, writer.Position(), timestamp, rows...)
	must.OK(w.T, writer.Append(w.T.Context(), end, []*segment.Batch{batch}))
	must.OK(w.T, writer.Confirm(w.T.Context()))
}

// Message encodes and expects the message that comes at pos.
func (w *World) Message(partition int, pos collection.Position, timestamp int64, rows ...index.Row) (end collection.Position, _ *segment.Batch) {
	w.T.Helper()
	batch := w.Catalog().NewBatch(0)
	pos.Stamp = max(pos.Stamp, timestamp)
	for _, r := range w.Expect(index.Version{Stamp: pos.Stamp, Partition: int32(partition), Offset: pos.Offset}, rows) {
		must.OK(w.T, batch.Add(&r))
		if segment.IsWrite(&r) {
			pos.Writes++
		}
	}
	pos.Offset++
	return pos, batch
}

// Verify reports on the store as a process that has just opened it, and has this cache.
func (w *World) Verify(cache *collection.Cache) *survey.Report {
	return must.Get(survey.Verify(w.T.Context(), w.Open(w.Store), cache, func(string, float64) {}))
}

// Check verifies the store, and compares what a cold start finds in it with Want.
func (w *World) Check() {
	w.T.Helper()
	ctx, c, cache := w.T.Context(), w.Open(w.Store), NewCache(w.T)
	if problems := w.Verify(cache).Problems; len(problems) > 0 {
		w.T.Fatalf("verify: %q", problems)
	}
	for shard := range c.Catalog().Shards {
		s := must.Get(c.Load(ctx, cache, shard))
		w.CheckShard(s)
		must.OK(w.T, s.Close())
	}
}

// CheckShard compares a shard with Want.
func (w *World) CheckShard(s *collection.Shard) {
	w.T.Helper()
	live := 0
	for id, want := range w.Want {
		held := want.Kind == index.Put && segment.ShardOf(id, w.Catalog().Shards) == s.Number
		got, found, err := s.Index.Lookup(id)
		must.OK(w.T, err)
		if found != held {
			w.T.Fatalf("shard %d: row %q found = %t; its last write was at %+v", s.Number, id, found, want.Version)
		}
		if found {
			live++
			got.Key, got.Doubts = want.Key, got.Doubts&^index.Unordered // tests write ids to any partition
			if !reflect.DeepEqual(got, want) {
				w.T.Fatalf("row %q is %+v, want %+v", id, got, want)
			}
		}
	}
	if rows := s.Index.Stats().Rows; rows != live {
		w.T.Fatalf("shard %d has %d rows, want %d", s.Number, rows, live)
	}
}

// Files returns the paths of the store's files with this extension, sorted.
func (w *World) Files(ext string) (paths []string) {
	w.T.Helper()
	for info, err := range w.Store.List(w.T.Context(), "data/", "") {
		must.OK(w.T, err)
		if filepath.Ext(info.Key) == ext {
			paths = append(paths, filepath.Join(w.Dir, info.Key))
		}
	}
	return paths
}
