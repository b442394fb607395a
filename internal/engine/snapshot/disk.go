package snapshot

import (
	"cmp"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/ondisk"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
)

const (
	// A section of up to smallSection bytes is checked and mapped whole, which costs less than a few searches
	// would spend on reading it.
	smallSection = 1 << 20
	// fieldBlock is the size of the blocks that fields are checked in. It is part of the format. A row's fields
	// are often far shorter, and the checksums add one part in 256.
	fieldBlock = 1 << 10
)

// onDisk is the sections of a file that are read as they are needed, and not through its mapping. Either may be nil.
type onDisk struct {
	originals, fields *ondisk.Blocks // the originals have a block for each row
	// madeSums holds the block checksums that the file lacks. It is nil unless the file was opened by ParseOnDisk.
	madeSums *spill.Arena
}

// sumsOf names the section that has the checksums of another's blocks.
func sumsOf(name string) string { return name + "-sums" }

// writeSummed writes a section, and then the checksums of its blocks if it is large.
func writeSummed(w *section.Writer, a *spill.Arena, name string, block int, contents func(write func([]byte)) error) error {
	checksummer, size := ondisk.Checksummer{Arena: a, Size: block}, 0
	w.Begin(name)
	err := contents(func(data []byte) {
		w.Append(data)
		checksummer.Add(data)
		size += len(data)
	})
	if size > smallSection {
		w.BeginSkippable(sumsOf(name))
		w.Append(section.Bytes(checksummer.Finish()))
	}
	return err
}

// leaveOnDisk sets d.disk, and checks the sections that are not part of it.
func (d *File) leaveOnDisk(f *section.File, source *os.File) error {
	d.Source, d.disk.madeSums = source, new(spill.Arena)
	file := ondisk.NewFile(source, d.Bytes, d.fail)
	var left []string
	leave := func(name string, block int) (*ondisk.Blocks, error) {
		if len(f.Section(name)) <= smallSection {
			return nil, nil
		}
		sums, err := d.blockSums(f, name, block)
		if err != nil {
			return nil, err
		}
		left = append(left, name)
		return file.Blocks(name, f.Section(name), block, sums)
	}
	var originalsErr, fieldsErr, bareErr error
	if walked := d.WalkOnOriginals || d.Degree == 0; !walked { // without a graph, every search reads them all
		d.disk.originals, originalsErr = leave("originals", d.rowBytes())
	}
	d.disk.fields, fieldsErr = leave("fields", fieldBlock)
	if d.Bare != nil {
		d.Bare.disk.fields, bareErr = leave(barePrefix+"fields", fieldBlock)
	}
	return cmp.Or(originalsErr, fieldsErr, bareErr, f.Verify(left...))
}

// blockSums returns the checksums of a section's blocks. Format 1 has none, so its sections are read once.
func (d *File) blockSums(f *section.File, name string, block int) ([]uint32, error) {
	if f.Has(sumsOf(name)) {
		return section.View[uint32](f.Section(sumsOf(name))), nil
	}
	data, err := f.Get(name)
	checksummer := ondisk.Checksummer{Arena: d.disk.madeSums, Size: block}
	checksummer.Add(data)
	d.evict(data)
	return checksummer.Finish(), err
}

// evict takes a part of a file that was left on disk out of the process's memory. It comes back if it is read again.
func (d *File) evict(mapped []byte) {
	if skip := int(-address(mapped) % uintptr(os.Getpagesize())); d.disk.madeSums != nil && len(mapped) > skip {
		_ = unix.Madvise(mapped[skip:], unix.MADV_DONTNEED) // only a saving
	}
}

// rowBytes is the size of an original. It is never zero, whatever the settings.
func (d *File) rowBytes() int { return max(d.Dim, 1) * min(d.Kind, space.Int8).Size() }

// OriginalsOnDisk returns the file's originals if they were left on disk, and otherwise nil.
func (d *File) OriginalsOnDisk() *ondisk.Blocks { return d.disk.originals }

// FieldsOnDisk is OriginalsOnDisk for the fields.
func (d *File) FieldsOnDisk() *ondisk.Blocks { return d.disk.fields }

// ReadOriginal copies a row that LocateOriginal gave into dst, whose length is the dimension. After damage, dst is as it was.
func (d *File) ReadOriginal(dst []float32, row uint32) {
	if blocks := d.OriginalsOnDisk(); blocks == nil {
		d.Originals.Read(dst, int(row))
	} else if stored := make([]byte, d.rowBytes()); blocks.Read(stored, []uint32{row}, func() {}) {
		d.Kind.Read(dst, stored)
	}
}

// ReadFields returns a row's encoded fields, or nil after damage. If it must wait for the disk, it calls beforeWait.
func (d *File) ReadFields(row uint32, beforeWait func()) []byte {
	encoded := d.Fields.Row(int(row))
	if blocks := d.FieldsOnDisk(); blocks != nil {
		return blocks.Copy(encoded, beforeWait)
	}
	return encoded
}

// Footprint returns about how much memory a snapshot takes once it has been searched for a while. The fields on
// disk are left out, though the indexes that filters use come in.
func (d *Data) Footprint() (n int64) {
	for _, f := range d.Files {
		n += int64(len(f.Bytes))
		left := []*ondisk.Blocks{f.OriginalsOnDisk(), f.FieldsOnDisk()}
		if f.Bare != nil {
			left = append(left, f.Bare.FieldsOnDisk())
		}
		for _, blocks := range left {
			if blocks != nil {
				n -= int64(blocks.Len())
			}
		}
	}
	return n
}
