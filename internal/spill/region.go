package spill

import (
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

const (
	// step is the unit that memory and files are taken in, and a whole number of pages on any system. Smaller
	// arrays stay in the heap, where they cost no system call.
	step = 256 << 10
	// SmallBytes is the most that an array in the heap holds.
	SmallBytes = step
	// hugeFrom keeps a huge page, which is taken whole, from being most of an array.
	hugeFrom = 4 * simd.HugePage
	// maxFile bounds the disk that a growing array takes ahead of its need.
	maxFile = 256 << 20
)

// region is addresses that are set aside for one array, so that it can grow without moving. They are unmapped
// by free, or once nothing points to the region.
type region struct {
	*mapping
	cleanup runtime.Cleanup
}

type mapping struct {
	budget    *Budget
	whole     []byte
	room      []byte // the part of whole that starts on a huge page
	committed int    // how much of room can be used
	inMemory  atomic.Int64
}

func newRegion(b *Budget, size int) (*region, error) {
	size = roundUp(size, simd.HugePage)
	whole, err := unix.Mmap(-1, 0, size+simd.HugePage, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("mapping %d bytes: %w", size, err)
	}
	start := -uintptr(unsafe.Pointer(&whole[0])) % simd.HugePage
	r := &region{mapping: &mapping{budget: b, whole: whole, room: whole[start:][:size]}}
	r.cleanup = runtime.AddCleanup(r, (*mapping).unmap, r.mapping)
	return r, nil
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

func (r *region) free() {
	r.cleanup.Stop()
	r.unmap()
}

func (m *mapping) unmap() {
	_ = unix.Munmap(m.whole) // fails only for memory that was not mapped
	m.budget.add(-int(m.inMemory.Load()))
}

// commit makes at least the first size bytes usable. If they cannot be spilled it takes them from memory all the
// same, and returns why.
func (m *mapping) commit(size int, cold bool) (err error) {
	unit := step
	if size >= hugeFrom {
		unit = simd.HugePage
	}
	end := roundUp(size, unit)
	wanted := end - m.committed
	if cold {
		wanted = m.budget.coldRoom(m.committed, wanted)
	}
	m.commitMemory(m.budget.take(wanted))
	for m.committed < end && err == nil {
		err = m.commitFile(min(end-m.committed, maxFile))
	}
	if rest := end - m.committed; rest > 0 {
		m.budget.add(rest)
		m.commitMemory(rest)
	}
	return err
}

func (m *mapping) commitMemory(size int) {
	if size == 0 {
		return
	}
	if err := m.mapNext(size, -1, unix.MAP_ANON|unix.MAP_PRIVATE); err != nil {
		panic(fmt.Sprintf("out of memory: mapping %d bytes: %v", size, err)) // as make would
	}
	m.inMemory.Add(int64(size))
	simd.AdviseHuge(m.room[m.committed-size : m.committed])
}

func (m *mapping) commitFile(size int) error {
	f, err := m.budget.newFile(size)
	if err != nil {
		return err
	}
	return errors.Join(m.mapNext(size, int(f.Fd()), unix.MAP_SHARED), f.Close())
}

func (m *mapping) mapNext(size, fd, flags int) error {
	_, err := unix.MmapPtr(fd, 0, unsafe.Pointer(&m.room[m.committed]), uintptr(size), unix.PROT_READ|unix.PROT_WRITE, flags|unix.MAP_FIXED)
	if err == nil {
		m.committed += size
	}
	return err
}
