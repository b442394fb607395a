package index

import (
	"fmt"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/search"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/engine/tail"
	"github.com/cairn-search/cairn/kernels"
)

// Index is a snapshot with the writes made since. It is safe for concurrent use.
type Index struct {
	schema Schema

	// Changing view or recent takes both locks, writing first, so either is enough to read them. A writer
	// does its slow work under writing alone, while searches go on under mu.
	writing sync.Mutex
	mu      sync.RWMutex
	view    search.View
	recent  map[string]write // each id's winning write, if that is newer than the snapshot

	searchers sync.Pool
}

// write is where an id's newest version is.
type write struct {
	version Version
	row     uint32 // in the tail or the snapshot; a deletion has no vector or fields there
	deleted bool
	inTail  bool // the write is newer than the snapshot
}

// New returns an index that starts with the rows of base, or with none if base is nil.
func New(schema Schema, base *Snapshot) (*Index, error) {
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
	x := &Index{schema: schema, recent: make(map[string]write)}
	x.view = search.View{
		Metric: kernels.Metric(schema.Metric), Base: data, Originals: &data.Originals,
		Tail: tail.New(schema.Dim, data.Model), Filters: new(search.FilterCache),
	}
	x.searchers.New = func() any { return new(search.Searcher) }
	return x, nil
}

// find returns an id's winning write, which may be a deletion.
func (x *Index) find(id string) (write, bool) {
	if w, ok := x.recent[id]; ok {
		return w, true
	}
	row, ok := x.view.Base.IDs.Find(id)
	if !ok {
		return write{}, false
	}
	return baseWrite(x.view.Base, row), true
}

// baseWrite returns the write that a snapshot holds at a row. Its deletions are numbered after its rows.
func baseWrite(base *snapshot.Data, row uint32) write {
	v := base.Versions[row]
	version := Version{Stamp: v.Stamp, Partition: v.Partition, Offset: v.Offset, Row: v.Row}
	return write{version: version, row: row, deleted: int(row) >= base.Rows}
}

// Get returns the live row with an id. The row shares no memory with the index.
func (x *Index) Get(id string) (Row, bool) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	w, ok := x.find(id)
	if !ok || w.deleted {
		return Row{}, false
	}
	r := Row{ID: id, Version: w.version, Vector: make([]float32, x.schema.Dim), Fields: storedFields(&x.view, w, nil)}
	readVector(&x.view, w, r.Vector)
	return r, true
}

func readVector(v *search.View, w write, dst []float32) {
	if w.inTail {
		v.Tail.Originals.Read(dst, int(w.row))
	} else {
		v.Base.Originals.Read(dst, int(w.row))
	}
}

func storedFields(v *search.View, w write, names []string) map[string]any {
	var encoded []byte
	if w.inTail {
		encoded = v.Tail.Fields.Row(int(w.row))
	} else {
		encoded = v.Base.Fields.Row(int(w.row))
	}
	// These bytes were encoded here, or passed a checksum.
	decoded, _ := fields.Decode(encoded, names)
	return decoded
}

// Stats counts what the index holds.
func (x *Index) Stats() Stats {
	x.mu.RLock()
	defer x.mu.RUnlock()
	v := &x.view
	return Stats{
		Rows:        v.Base.Rows - v.Replaced + v.Tail.Live,
		TailRows:    v.Tail.Live,
		TailDeletes: len(x.recent) - v.Tail.Live,
		Replaced:    v.Replaced,
		Misfits:     v.Tail.LiveMisfits,
	}
}
