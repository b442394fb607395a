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

// write gathers the rows' ids, versions and fields in their final order, and writes the file.
func (j *job) write(w io.Writer, d *snapshot.File) error {
	d.IDs.Slots = spill.Make[uint64](j.arena, d.Rows+d.Deletes)[:0]
	d.Versions = spill.Make[snapshot.Version](j.arena, d.Rows+d.Deletes)[:0]
	// readRows checked the vectors. This one stands in for them, so that CheckRow can check the rest.
	validVector := slices.Repeat([]float32{1}, d.Dim)
	var encoded []byte
	// add gives the file its next row or deletion, and returns its fields.
	add := func(i uint32) ([]byte, error) {
		r := j.table.Row(int(i))
		r.Vector = validVector
		err := j.schema.CheckRow(r)
		if err == nil && r.Kind == index.Put {
			encoded, err = fields.Append(encoded[:0], r.Fields)
		}
		if err != nil {
			return nil, fmt.Errorf("row %q: %w", r.ID, err)
		}
		d.IDs.Append(j.arena, r.ID)
		d.Versions = append(d.Versions, snapshot.Version{Stamp: r.Version.Stamp, Offset: r.Version.Offset,
			Partition: r.Version.Partition, Row: r.Version.Row})
		return encoded, nil
	}
	blob, err := fields.Build(j.arena, d.Rows, func(row int) ([]byte, error) { return add(j.order[row]) })
	if err != nil {
		return err
	}
	for _, i := range j.deleted {
		if _, err := add(i); err != nil {
			return err
		}
	}
	if repeated, ok := d.IDs.Index(j.arena); !ok {
		return fmt.Errorf("id %q occurs twice", repeated)
	}
	return d.Write(w, j.arena, blob, func(write func([]byte)) error { return j.writeOriginals(d, write) })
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
	for order := range slices.Chunk(j.order, max(rows, 1)) {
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
