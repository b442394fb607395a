package index

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/cairn-search/cairn/internal/engine/bitset"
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

	// The rest of the next view, which belongs to the holder of writing.
	writing  sync.Mutex
	tail     *tail.Writer
	dead     bitset.Pager
	replaced int

	// Ids are too many to copy for each view, so there is one record of them, for the newest. A writer holds
	// naming while it brings that up to date and publishes the view, and Lookup while it looks up one id.
	naming  sync.Mutex
	tailIDs snapshot.IDs // finds the last row that an id has had in the tail
	deleted deletions

	searchers sync.Pool
}

// view is an index's rows at one moment.
type view struct {
	search.View
	dim     int
	deletes int
}

// write is where an id's newest version is.
type write struct {
	version snapshot.Version
	row     uint32 // in the tail or the snapshot, unless it is a deletion
	deleted bool
	inTail  bool
}

// New returns an index that starts with the rows of base, or with none if base is nil.
func New(schema Schema, base *Snapshot) (*Index, error) { return Options{}.New(schema, base) }

// New is the function [New] with these options.
func (o Options) New(schema Schema, base *Snapshot) (*Index, error) {
	if err := schema.Check(); err != nil {
		return nil, err
	}
	data := new(snapshot.Data)
	if base != nil {
		if have := base.info.Schema; have != schema {
			return nil, fmt.Errorf("snapshot has %d dimensions under %v, want %d under %v", have.Dim, have.Metric, schema.Dim, schema.Metric)
		}
		data = base.data
	}
	x := &Index{
		schema: schema, base: data, opts: o, dead: bitset.NewPager(data.Gone),
		tail: tail.NewWriter(schema.Dim, data.Model, o.Memory, !o.TableOnly),
	}
	x.deleted.arena.Budget = o.Memory
	x.view.Store(&view{dim: schema.Dim, View: search.View{
		Metric: kernels.Metric(schema.Metric), Base: data, Dead: x.dead.Freeze(), Tail: x.tail.Freeze(), Filters: new(search.FilterCache),
	}})
	x.searchers.New = func() any { return new(search.Searcher) }
	return x, nil
}

// findRecent returns an id's winning write, if that is newer than the snapshot. The caller holds either lock,
// and versions are those of the rows in x.tailIDs.
func (x *Index) findRecent(id snapshot.ID, versions []snapshot.Version) (write, bool) {
	if version, ok := x.deleted.find(id); ok {
		return write{version: version, deleted: true}, true
	}
	if row, ok := x.tailIDs.Find(id); ok {
		return write{version: versions[row], row: row, inTail: true}, true
	}
	return write{}, false
}

// findInBase returns the write that the snapshot has for an id.
func (x *Index) findInBase(id snapshot.ID) (write, bool) {
	e, version, ok := x.base.Find(id)
	return write{version: version, row: e.Number, deleted: e.Deleted}, ok
}

// Lookup returns the live row with an id. The row shares no memory with the index. It fails only with the
// index's Damage.
func (x *Index) Lookup(id string) (_ Row, found bool, err error) {
	defer x.base.Recover(debug.SetPanicOnFault(true), &err)
	hashed := snapshot.NewID(id)
	v, w, ok := x.findInView(hashed)
	if !ok {
		w, ok = x.findInBase(hashed)
	}
	if !ok || w.deleted {
		return Row{}, false, x.base.Damage()
	}
	r := Row{ID: id, Version: Version(w.version), Vector: make([]float32, x.schema.Dim), Fields: v.fields(w.row, w.inTail, nil, nil)}
	v.readVector(w.row, w.inTail, r.Vector)
	if err := x.base.Damage(); err != nil {
		return Row{}, false, err
	}
	return r, true, nil
}

// findInView is findRecent with the view that the write is in.
func (x *Index) findInView(id snapshot.ID) (*view, write, bool) {
	x.naming.Lock()
	defer x.naming.Unlock()
	v := x.view.Load()
	w, ok := x.findRecent(id, v.Tail.Versions)
	return v, w, ok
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
	file, at := v.Base.Locate(row)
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
		Rows:          v.Base.Live - v.Replaced + v.Tail.Live,
		TailRows:      v.Tail.Live,
		TailDeletes:   v.deletes,
		Replaced:      v.Replaced,
		HighErrorRows: v.Tail.LiveHighErrorRows,
	}
}
