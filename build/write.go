package build

import (
	"bufio"
	"fmt"
	"io"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/spill"
)

// write gathers the rows' ids, versions and fields in their final order, and writes the file. GoneBare is the rows without
// a vector that it replaces in earlier files.
func (j *job) write(w io.Writer, d *snapshot.File, goneBare []uint32) error {
	d.History, d.BareRows = j.history, len(j.bare)
	if err := j.gatherRows(d, j.order, j.deleted); err != nil {
		return err
	}
	if len(j.bare)+len(goneBare) > 0 {
		d.Bare = &snapshot.File{Gone: goneBare}
		if err := j.gatherRows(d.Bare, j.bare, nil); err != nil {
			return err
		}
	}
	for row := range uint32(len(j.bare)) {
		if _, repeated := d.IDs.RowOf(d.Bare.IDs.String(row)); repeated {
			return fmt.Errorf("id %q occurs twice", d.Bare.IDs.String(row))
		}
	}
	return d.Write(w, j.arena, func(write func([]byte)) error { return j.writeOriginals(d, write) })
}

// gatherRows gives a file all but the vectors of some rows and deletions of the table.
func (j *job) gatherRows(d *snapshot.File, rows, deleted []uint32) (err error) {
	d.IDs.Slots = spill.Make[uint64](j.arena, len(rows)+len(deleted))[:0]
	d.Versions = spill.Make[snapshot.Version](j.arena, len(rows)+len(deleted))[:0]
	var encoded []byte
	// add gives the file its next row or deletion, and returns its fields.
	add := func(i uint32) ([]byte, error) {
		r := j.table.Row(int(i))
		r.Vector, r.NoVector = nil, true // readRows has checked the vectors
		err := j.schema.CheckRow(r)
		if err == nil && r.Kind == index.Put {
			encoded, err = fields.Append(encoded[:0], r.Fields)
		}
		if err != nil {
			return nil, fmt.Errorf("row %q: %w", r.ID, err)
		}
		d.States.Append(j.arena, len(d.Versions), snapshot.State{Patched: snapshot.Version(r.Patched), Doubts: uint32(r.Doubts)})
		d.IDs.Append(j.arena, r.ID)
		d.Versions = append(d.Versions, snapshot.Version(r.Version))
		return encoded, nil
	}
	if d.FieldBlob, err = fields.Build(j.arena, len(rows), func(row int) ([]byte, error) { return add(rows[row]) }); err != nil {
		return err
	}
	for _, i := range deleted {
		if _, err := add(i); err != nil {
			return err
		}
	}
	if repeated, ok := d.IDs.Index(j.arena); !ok {
		return fmt.Errorf("id %q occurs twice", repeated)
	}
	return nil
}

const (
	// The originals are put in order a window at a time. A window takes the memory that is left, but at least
	// minWindow, and no more than leaves fewestWindows. Without a budget the table is in memory, where the order of
	// reading matters little.
	minWindow, fewestWindows = 4 << 20, 4
	// windowStep is how many rows a goroutine converts at a time.
	windowStep = 1024
)

// writeOriginals writes the rows in the order of their keys, which has nothing to do with the table's. The table
// may lie on disk, so each window's rows are read in the table's order: a few passes cost far less than a seek
// for every row.
func (j *job) writeOriginals(d *snapshot.File, write func([]byte)) error {
	spill.Free(j.arena, d.Sketches)
	if d.WalkOnOriginals {
		write(d.Vectors.Data)
		return nil
	}
	spill.Free(j.arena, d.Vectors.Data)
	spill.Free(j.arena, d.Graph.Edges)
	size, room := d.Dim*d.Kind.Size(), minWindow
	if j.opts.Memory != nil {
		room = max(spill.Room(j.opts.Memory, d.Rows*size/fewestWindows), minWindow)
	}
	const placeBytes = 8
	rows := min(room/(size+placeBytes), d.Rows)
	places := spill.Make[uint64](j.arena, rows) // a row's number in the table in the high 32 bits, and its place in the window in the low
	window := spill.Make[byte](j.arena, rows*size)
	for order := range slices.Chunk(j.order[:d.Rows-d.Borrowed], max(rows, 1)) {
		places = places[:len(order)]
		for place, i := range order {
			places[place] = uint64(i)<<32 | uint64(place)
		}
		slices.Sort(places)
		err := j.each(len(places), windowStep, func() func(int) {
			buf := make([]float32, d.Dim)
			return func(i int) {
				d.Kind.Append(window[:int(uint32(places[i]))*size], j.table.Vector(int(places[i]>>32), buf))
			}
		})
		if err != nil {
			return err
		}
		for piece := range slices.Chunk(window[:len(order)*size], minWindow) {
			write(piece)
		}
	}
	return nil
}

// pageWriter passes on whole huge pages. Linux can map a file on them only where each was written at once.
type pageWriter struct{ *bufio.Writer }

func newPageWriter(w io.Writer) pageWriter { return pageWriter{bufio.NewWriterSize(w, simd.HugePage)} }

func (w pageWriter) Write(p []byte) (written int, err error) {
	// Anything longer would bypass the buffer, and put the later pages out of step.
	for piece := range slices.Chunk(p, simd.HugePage) {
		n, err := w.Writer.Write(piece)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}
