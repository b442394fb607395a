package build

import (
	"fmt"
	"io"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// write gathers the rows' ids, versions and fields in their final order, and writes the file.
func (j *job) write(w io.Writer, d *snapshot.File) error {
	d.IDs.Slots = allocate[uint64](&j.memory, d.Rows+d.Deletes)[:0]
	d.Versions = allocate[snapshot.Version](&j.memory, d.Rows+d.Deletes)[:0]
	var encoded []byte
	ends := make([]int, 1, d.Rows+1) // a row's fields are encoded[ends[row]:ends[row+1]]
	// The survey checked the vectors. This one stands in for them, so that CheckRow can check the rest.
	validVector := slices.Repeat([]float32{1}, d.Dim)
	for row, i := range slices.Concat(j.order, j.deleted) {
		r := j.table.Row(int(i))
		r.Vector = validVector
		err := j.schema.CheckRow(r)
		if err == nil && row < d.Rows {
			encoded, err = fields.Append(encoded, r.Fields)
			ends = append(ends, len(encoded))
		}
		if err != nil {
			return fmt.Errorf("row %q: %w", r.ID, err)
		}
		d.IDs.Append(r.ID)
		d.Versions = append(d.Versions, snapshot.Version{Stamp: r.Version.Stamp, Offset: r.Version.Offset,
			Partition: r.Version.Partition, Row: r.Version.Row})
	}
	repeated, ok := d.IDs.Index()
	if !ok {
		return fmt.Errorf("id %q occurs twice", repeated)
	}
	blob, err := fields.Build(d.Rows, func(row int) []byte { return encoded[ends[row]:ends[row+1]] })
	if err != nil {
		return err
	}
	return d.Write(w, blob, func(write func([]byte)) error { return j.writeOriginals(d, write) })
}

// originalsChunkBytes is about how much of the originals is converted between one write, and one look
// for a cancellation, and the next.
const originalsChunkBytes = 64 << 10

func (j *job) writeOriginals(d *snapshot.File, write func([]byte)) error {
	if d.WalkOnOriginals {
		write(d.Vectors.Data)
		return nil
	}
	r := j.newReader()
	var buf []byte
	for row := range d.Rows {
		buf = d.Kind.Append(buf, r.vector(row))
		if len(buf) < originalsChunkBytes && row < d.Rows-1 {
			continue
		}
		if err := j.ctx.Err(); err != nil {
			return err
		}
		write(buf)
		buf = buf[:0]
	}
	return nil
}
