package snapshot

import (
	"cmp"
	"errors"
	"runtime/debug"
	"slices"
	"sync"
	"unsafe"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
)

// Join makes a snapshot of a whole file and the deltas after it, which it does not change. With a delta, the
// result has a graph of its own, which may be written to and which Close frees.
func Join(budget *spill.Budget, files ...*File) (_ *Data, err error) {
	if len(files) == 0 || files[0].Parent != nil {
		return nil, errors.New("a delta is not a snapshot without the files before it")
	}
	d := &Data{Meta: files[len(files)-1].Meta, Walk: files[0].Walk, Stored: Stored{Files: files}, arena: &spill.Arena{Budget: budget}}
	defer func() {
		if err != nil {
			d.Close()
			err = cmp.Or(d.CheckSizes(), err)
		}
	}()
	defer d.Recover(debug.SetPanicOnFault(true), &err)
	d.Rows, d.Deletes = 0, 0
	for i, f := range files {
		if i > 0 {
			if err := d.checkDelta(f, files[i-1]); err != nil {
				return nil, section.Corrupt("file %d of the snapshot: %v", i+1, err)
			}
		}
		d.Rows, d.Deletes = d.Rows+f.Rows, d.Deletes+f.Deletes
		d.Fields = append(d.Fields, f.Fields)
	}
	if !below(d.ClippedRows, d.Rows) || !slices.IsSortedFunc(d.ClippedRows, func(a, b uint32) int { return cmp.Or(cmp.Compare(a, b), -1) }) {
		return nil, section.Corrupt("snapshot: its clipped rows are out of range or out of order")
	}
	if d.Bare, err = joinBare(files); err != nil {
		return nil, err
	}
	d.Live, d.Fit = d.Rows, sync.OnceValue(d.measureFit)
	d.Outlying = sync.OnceValue(func() []uint32 { return d.Model.Encoder.OutlyingRows(&d.Vectors) })
	if len(files) == 1 {
		if d.Model != nil {
			d.Derive(files[0].DuplicateOf)
		}
		return d, nil
	}
	d.joinGone()
	d.joinLists()
	if d.Nodes == 0 {
		return nil, section.Corrupt("snapshot: its graph has no node left")
	}
	if err := errors.Join(d.joinVectors(), d.joinGraph(), d.arena.Err()); err != nil {
		return nil, err
	}
	return d, nil
}

// joinBare makes a snapshot of the files' rows without a vector.
func joinBare(files []*File) (*Data, error) {
	d := new(Data)
	for _, f := range files {
		if f.Bare == nil {
			continue
		} else if !below(f.Bare.Gone, d.Rows) || f.Bare.Rows > simd.MaxRows-d.Rows {
			return nil, section.Corrupt("snapshot: a file replaces rows that do not exist")
		}
		d.Files, d.Fields, d.Rows = append(d.Files, f.Bare), append(d.Fields, f.Bare.Fields), d.Rows+f.Bare.Rows
	}
	d.joinGone()
	return d, nil
}

// checkDelta validates a delta that is to follow the rows and deletions counted so far.
func (d *Data) checkDelta(f, parent *File) error {
	switch {
	case f.Parent == nil || f.Parent.Sum != parent.Sum || d.Model == nil:
		return errors.New("it is not a delta of the file before it")
	case f.Dim != parent.Dim || f.Metric != parent.Metric || f.Degree != parent.Degree || f.Rows+f.Deletes > simd.MaxRows-d.Rows-d.Deletes:
		return errors.New("its settings do not fit the file before it")
	case !below(f.Gone, d.Rows) || !below(f.GoneDeletes, d.Deletes):
		return errors.New("it replaces rows that do not exist")
	}
	return f.checkWalk(d.Model, d.Rows)
}

// joinGone gathers what is gone, and the duplicates that are not.
func (d *Data) joinGone() {
	d.Gone, d.GoneDeletes = bitset.New(d.Rows), bitset.New(d.Deletes)
	var duplicates []Duplicate
	first := 0
	for _, f := range d.Files {
		for _, row := range f.Gone {
			d.Gone.Add(row)
		}
		for _, deletion := range f.GoneDeletes {
			d.GoneDeletes.Add(deletion)
		}
		duplicates = appendDuplicates(duplicates, uint32(first+f.nodes()), f.DuplicateOf)
		first += f.Rows
	}
	d.Live = d.Rows - d.Gone.Count()
	d.duplicates = newDuplicates(slices.DeleteFunc(duplicates, func(t Duplicate) bool { return d.Gone.Has(t.Row) }), d.Rows)
}

// joinLists makes one set of inverted lists, so that ranking them costs what it does for one file.
func (d *Data) joinLists() {
	sources, firsts := make([]rvq.Lists, len(d.Files)), make([]uint32, len(d.Files)+1)
	for i, f := range d.Files {
		sources[i], firsts[i+1] = f.Lists, firsts[i]+uint32(f.Rows)
		d.addCells(&f.Walk, firsts[i], f.Rows)
	}
	listed := spill.Make[uint32](d.arena, d.Live)[:0]
	d.Lists = rvq.Merge(sources, func(i int, list rvq.List) int {
		before := len(listed)
		for node := firsts[i] + list.First; node < firsts[i]+list.End; node++ {
			if !d.Gone.Has(node) || len(d.Duplicates(node)) > 0 {
				listed = append(listed, node)
			}
		}
		return len(listed) - before
	})
	d.Nodes, d.listed = len(listed), listed
	rows, arena := d.Rows, d.arena
	d.places = sync.OnceValue(func() []uint32 {
		places := spill.Make[uint32](arena, rows)
		for place, node := range listed {
			places[node] = uint32(place)
		}
		return places
	})
}

// joinVectors lays the files' codes end to end, which is how the kernels take them. If the whole file is mapped,
// the result shares its pages, as does every other version that has the file.
func (d *Data) joinVectors() (err error) {
	whole, size := d.Files[0], d.Rows*d.Vectors.Stride()
	head := whole.Vectors.Data
	if whole.Source == nil {
		d.Vectors.Data = spill.Make[byte](d.arena, size)
		copy(d.Vectors.Data, head)
	} else if d.Vectors.Data, err = spill.MakeAfter(d.arena, whole.Source, int(address(head)-address(whole.Bytes)), len(head), size); err != nil {
		whole.fail(err)
		return err
	}
	whole.evict(head) // or they would count twice
	at := len(head)
	for _, f := range d.Files[1:] {
		at += copy(d.Vectors.Data[at:], f.Vectors.Data)
		for _, node := range f.DuplicateOf[f.owned()-f.nodes():] {
			at += copy(d.Vectors.Data[at:], d.Vectors.Row(int(node)))
		}
	}
	return nil
}

func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }

// joinGraph copies the files' edges, and patches them. A change of one row in a hundred patches every page, so
// nothing would be gained by sharing pages with the files. The places of duplicates are never read or written.
func (d *Data) joinGraph() error {
	d.Graph.Edges = spill.Make[uint32](d.arena, d.Rows*d.Degree)
	first := 0
	for i, f := range d.Files {
		copy(d.Graph.Edges[first*d.Degree:], f.Graph.Edges)
		f.evict(section.Bytes(f.Graph.Edges))
		if err := applyPatches(d.Graph.Edges[:first*d.Degree], f.Patches, first+f.nodes()); err != nil {
			return section.Corrupt("file %d of the snapshot: %v", i+1, err)
		}
		first += f.Rows
	}
	return nil
}

// Close frees what Join made. The files stay as they are.
func (d *Data) Close() {
	if d.arena != nil {
		d.arena.Close()
	}
}
