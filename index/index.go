package index

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/tail"
	"github.com/cairn-search/cairn/kernels"
)

// Index is a snapshot with the writes made since. It is safe for concurrent use. A search works on the rows
// as they were when it began, so it waits for no write and no other search, and keeps none waiting.
type Index struct {
	schema Schema
	base   *snapshot.Data
	opts   Options
	view   atomic.Pointer[view]

	// The rest of the next view belongs to the holder of writing.
	writing       sync.Mutex
	vectors, bare layer
	doubts        DoubtCounts
	history       snapshot.History
	// lastUnapplied is, by partition, the last patch that history counts. It keeps a replay from counting again.
	lastUnapplied map[int32]Version

	// Ids are too many to copy for each view, so there is one record of them, for the newest. A writer holds
	// naming while it brings that up to date and publishes the view, and Lookup while it looks up one id.
	naming  sync.Mutex
	deleted deletions

	searchers sync.Pool
}

// view is an index's rows at one moment.
type view struct {
	search.View
	bare    *view // of which only the View is set
	dim     int
	deletes int
	doubts  DoubtCounts
	history snapshot.History
}

// layer returns the view of the bare rows, or of the others.
func (v *view) layer(bare bool) *view {
	if bare {
		return v.bare
	}
	return v
}

func (x *Index) layer(bare bool) *layer {
	if bare {
		return &x.bare
	}
	return &x.vectors
}

// New returns an index that starts with the rows of base, or with none if base is nil.
func New(schema Schema, base *Snapshot) (*Index, error) { return Options{}.New(schema, base) }

// New is the function [New] with these options.
func (o Options) New(schema Schema, base *Snapshot) (_ *Index, err error) {
	if err := schema.Check(); err != nil {
		return nil, err
	}
	data := &snapshot.Data{Bare: new(snapshot.Data)}
	if base != nil {
		if have := base.info.Schema; have != schema {
			return nil, fmt.Errorf("snapshot has %d dimensions under %v, want %d under %v", have.Dim, have.Metric, schema.Dim, schema.Metric)
		}
		data = base.data
	}
	x := &Index{
		schema: schema, base: data, opts: o, history: data.History, lastUnapplied: map[int32]Version{},
		vectors: newLayer(data, tail.NewWriter(schema.Dim, data.Model, o.Memory, !o.TableOnly)),
		bare:    newLayer(data.Bare, tail.NewWriter(0, nil, o.Memory, !o.TableOnly)),
	}
	defer data.Recover(debug.SetPanicOnFault(true), &err)
	for _, bare := range []bool{false, true} {
		for e := range x.layer(bare).base.Doubted {
			id, w := storedWrite(x.layer(bare).base, e, bare)
			x.doubts.count(id, w.doubts, 1)
		}
	}
	x.deleted.arena.Budget = o.Memory
	x.view.Store(&view{dim: schema.Dim, View: search.View{Metric: kernels.Metric(schema.Metric), Filters: new(search.FilterCache)}})
	x.publish()
	x.searchers.New = func() any { return new(search.Searcher) }
	return x, nil
}

// publish gives reads a new view. The caller holds both locks.
func (x *Index) publish() {
	v := *x.view.Load()
	v.View, v.bare = x.vectors.freeze(v.View), &view{View: x.bare.freeze(search.View{})}
	v.deletes, v.doubts, v.history = x.deleted.count, x.doubts, x.history
	x.view.Store(&v)
}

// findRecent returns an id's winning write, if that is newer than the snapshot. The caller holds either lock.
func (x *Index) findRecent(id snapshot.ID) (w write, ok bool) {
	if w, ok = x.deleted.find(id); !ok {
		if w, ok = x.vectors.findInTail(id, false); !ok {
			w, ok = x.bare.findInTail(id, true)
		}
	}
	return w, ok
}

// findInBase returns the write that the snapshot has for an id that findRecent does not find.
func (v *view) findInBase(id snapshot.ID) (write, bool) {
	for _, bare := range [...]bool{false, true} {
		if e, version, state, ok := v.layer(bare).Base.Find(id); ok {
			w := newWrite(version, state)
			w.row, w.deleted, w.bare = e.Number, e.Deleted, bare
			return w, v.stands(w)
		}
	}
	return write{}, false
}

// stands reports whether a write of the snapshot has outlasted the truncations since.
func (v *view) stands(w write) bool {
	if w.deleted {
		return w.version.Stamp >= v.history.Truncated.Stamp
	}
	return !v.layer(w.bare).Dead.Has(w.row)
}

// Lookup returns the live row with an id. The row shares no memory with the index. It fails only with the
// index's Damage.
func (x *Index) Lookup(id string) (_ Row, found bool, err error) {
	defer x.base.Recover(debug.SetPanicOnFault(true), &err)
	hashed := snapshot.NewID(id)
	v, w, ok := x.findInView(hashed)
	if !ok {
		w, ok = v.findInBase(hashed)
	}
	if !ok || w.deleted {
		return Row{}, false, x.base.Damage()
	}
	r := v.wholeRow(id, w)
	if err := x.base.Damage(); err != nil {
		return Row{}, false, err
	}
	return r, true, nil
}

// findInView is findRecent with the view that the write is in.
func (x *Index) findInView(id snapshot.ID) (*view, write, bool) {
	x.naming.Lock()
	defer x.naming.Unlock()
	w, ok := x.findRecent(id)
	return x.view.Load(), w, ok
}

// row returns the Put or Delete that a write has left, without its vector.
func (v *view) row(id string, w write) Row {
	r := Row{Kind: Delete, ID: id, Version: w.version, Patched: w.patched, Doubts: w.doubts}
	if !w.deleted {
		r.Kind, r.NoVector, r.Fields = Put, w.bare, v.layer(w.bare).fields(w.row, w.inTail, nil, nil)
	}
	return r
}

// wholeRow is row with the vector.
func (v *view) wholeRow(id string, w write) Row {
	r := v.row(id, w)
	if !w.deleted && !w.bare {
		r.Vector = make([]float32, v.dim)
		v.readVector(w.row, w.inTail, r.Vector)
	}
	return r
}

// Damage returns any [File.Damage] of the snapshot's files, or a disk error under rows that have spilled. It wraps
// ErrCorrupt, and every later search, lookup and write fails with it.
func (x *Index) Damage() error { return x.base.Damage() }

// CheckFiles is Damage, after looking for a file that has been cut short. A read notices that only past the page
// of the cut.
func (x *Index) CheckFiles() error { return x.base.CheckSizes() }

func (v *view) readVector(row uint32, inTail bool, dst []float32) {
	if inTail {
		v.Tail.Read(dst, int(row))
		return
	}
	file, at := v.Base.LocateOriginal(row)
	file.ReadOriginal(dst, at)
}

// fields decodes a row's fields. If they must come from the disk, so do those of the rows in later.
func (v *view) fields(row uint32, inTail bool, names []string, later *[]search.Found) map[string]any {
	defer runtime.KeepAlive(v)
	var encoded []byte
	if inTail {
		encoded = v.Tail.Fields.Row(int(row))
	} else {
		file, at := v.Base.Locate(row)
		encoded = file.ReadFields(at, func() { v.requestFields(later) })
	}
	// These bytes were encoded here, or passed a checksum.
	decoded, _ := fields.Decode(encoded, names)
	return decoded
}

// requestFields has the disk start on the fields of some rows, and empties their list, which may be nil.
func (v *view) requestFields(found *[]search.Found) {
	if found == nil {
		return
	}
	for _, f := range *found {
		if f.InTail {
			continue
		}
		if file, at := v.Base.Locate(f.Row); file.FieldsOnDisk() != nil {
			file.FieldsOnDisk().RequestPart(file.Fields.Row(int(at)))
		}
	}
	*found = nil
}

// Stats counts what the index holds.
func (x *Index) Stats() Stats {
	v := x.view.Load()
	return Stats{
		Rows:              v.live() + v.bare.live(),
		RowsWithoutVector: v.bare.live(),
		TailRows:          v.Tail.Live + v.bare.Tail.Live,
		TailDeletes:       v.deletes,
		Replaced:          v.Replaced + v.bare.Replaced,
		HighErrorRows:     v.Tail.LiveHighErrorRows,
		UnappliedPatches:  v.history.UnappliedPatches,
		Doubts:            v.doubts,
	}
}

func (v *view) live() int { return v.Base.Live - v.Replaced + v.Tail.Live }
