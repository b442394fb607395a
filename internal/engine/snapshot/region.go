package snapshot

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// region is memory outside the Go heap, so that it is given back as soon as its snapshot is closed.
type region struct{ bytes, mapping []byte }

// newRegion returns size bytes that start with head, and may be written after it. If head lies in a mapped
// file, the region shares its pages with that file, and so with every other version that has the file.
func newRegion(size int, head []byte, from *File) (region, error) {
	mapping, err := unix.Mmap(-1, 0, size+2*simd.HugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return region{}, fmt.Errorf("mapping %d bytes for a snapshot: %w", size, err)
	}
	r := region{mapping: mapping}
	// A file can only lie on huge pages where its offsets and their addresses agree in the low bits.
	start, shared := int(-address(mapping)%simd.HugePage), 0
	if from != nil && from.Source != nil {
		offset := int(address(head) - address(from.Bytes))
		start += offset % simd.HugePage
		if shared, err = mapOver(mapping, start, from.Source, offset, len(head)); err != nil {
			return region{}, errors.Join(err, r.free())
		}
	}
	simd.AdviseHuge(mapping)
	r.bytes = mapping[start:][:size:size]
	copy(r.bytes[shared:], head[shared:])
	return r, nil
}

// mapOver makes memory from start on show length bytes of a file, as far as they fill their last page. It
// returns how many that is.
func mapOver(memory []byte, start int, f *os.File, offset, length int) (int, error) {
	page := os.Getpagesize()
	lead := offset % page
	pages := (lead + length) / page * page
	if pages == 0 {
		return 0, nil
	}
	_, err := unix.MmapPtr(int(f.Fd()), int64(offset-lead), unsafe.Pointer(&memory[start-lead]), uintptr(pages),
		unix.PROT_READ, unix.MAP_SHARED|unix.MAP_FIXED)
	if err != nil {
		return 0, &os.PathError{Op: "mmap", Path: f.Name(), Err: err}
	}
	return pages - lead, nil
}

func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }

func (r region) free() error { return unix.Munmap(r.mapping) }
