package spill

import (
	"fmt"
	"os"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// Arena owns arrays, whose elements must hold no pointers. It is safe for concurrent use, and the zero Arena has
// no limit.
//
// The collector cannot see a slice that points outside the heap. So whoever reads an array must keep its arena,
// or a [Pin] of it, alive meanwhile.
type Arena struct {
	// Budget must be set before the first array is made.
	Budget *Budget

	mu      sync.Mutex
	regions []*region // replaced and never changed, since pins share it
	failure error
}

// Pin keeps alive the arrays that an arena had at one moment, unless they are freed.
type Pin struct{ regions []*region }

// Pin returns a pin of a's arrays.
func (a *Arena) Pin() Pin {
	a.mu.Lock()
	defer a.mu.Unlock()
	return Pin{a.regions}
}

// InMemory returns how many of the pinned bytes are not in files.
func (p Pin) InMemory() (n int64) {
	for _, r := range p.regions {
		n += r.inMemory.Load()
	}
	return n
}

// Make returns n zero values, which start on a cache line.
func Make[T any](a *Arena, n int) []T {
	size := n * sizeOf[T]()
	if size < step {
		return simd.MakeLarge[T](n)
	}
	return view[T](a.add(size, size, false))[:n:n]
}

// MakeAfter returns size bytes that start with length bytes of a file from offset on. Those are shared with the
// page cache, and only the bytes after them may be written.
func MakeAfter(a *Arena, f *os.File, offset, length, size int) ([]byte, error) {
	// A file can only lie on huge pages where its offsets and their addresses agree in the low bits.
	lead, page := offset%simd.HugePage, os.Getpagesize()
	shared := (lead + length) / page * page
	r := a.add(0, lead+size+simd.HugePage, false)
	if shared > 0 {
		if _, err := unix.MmapPtr(int(f.Fd()), int64(offset-lead), unsafe.Pointer(&r.room[0]), uintptr(shared), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_FIXED); err != nil {
			return nil, &os.PathError{Op: "mmap", Path: f.Name(), Err: err}
		}
		simd.AdviseHuge(r.room[:shared])
	}
	r.committed = shared
	a.note(r.commit(lead+size, false))
	_, err := f.ReadAt(r.room[shared:lead+length], int64(offset-lead+shared))
	return r.room[lead:][:size:size], err
}

// Grow returns s with room for n more, as slices.Grow does. S is from the heap or from a, and if it has to move,
// it is dropped.
func Grow[T any](a *Arena, s []T, n int) []T { return grow(a, s, n, false) }

// GrowCold is Grow for an array that is mostly read in order. It goes to a file long before the budget is used up.
func GrowCold[T any](a *Arena, s []T, n int) []T { return grow(a, s, n, true) }

// Append is append for an array of a.
func Append[T any](a *Arena, s []T, values ...T) []T {
	return append(Grow(a, s, len(values)), values...)
}

func grow[T any](a *Arena, s []T, n int, cold bool) []T {
	if n <= cap(s)-len(s) {
		return s
	}
	return enlarge(a, s, n, cold)
}

const (
	// addressesPerByte is how far an array can grow before it moves. So it moves at 256 KiB, 64 MiB and 16 GiB at
	// most, and thousands of small ones do not use up the address space.
	addressesPerByte = 256
	// spareShare makes an array grow by a quarter at a time, which keeps the system calls few.
	spareShare = 4
)

func enlarge[T any](a *Arena, s []T, n int, cold bool) []T {
	size := (len(s) + n) * sizeOf[T]()
	r := a.find(start(s))
	if r == nil && 2*size < step {
		return append(simd.MakeLarge[T](2*len(s) + n)[:0], s...)
	}
	roomy := size + min(size/spareShare, maxFile)
	if r != nil && size <= len(r.room) {
		a.note(r.commit(min(roomy, len(r.room)), cold))
		return view[T](r)[:len(s)]
	}
	moved := append(view[T](a.add(roomy, max(size, step)*addressesPerByte, cold))[:0], s...)
	Drop(a, s)
	return moved
}

// Free gives an array back at once. One from the heap is left to the collector.
func Free[T any](a *Arena, s []T) {
	if r := a.remove(start(s)); r != nil {
		r.free()
	}
}

// Drop gives an array back once no pin has it.
func Drop[T any](a *Arena, s []T) { a.remove(start(s)) }

// Close frees all the arrays. The arena can then be used again.
func (a *Arena) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range a.regions {
		r.free()
	}
	a.regions = nil
}

// Err says why an array could not be spilled, if one could not. The array has then gone over the
// budget, so the caller should stop adding to it.
func (a *Arena) Err() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.failure == nil {
		return nil
	}
	return fmt.Errorf("the memory limit is reached, and the rest cannot go to disk: %w", a.failure)
}

// Retry is Err, after finding out whether the disk has room again.
func (a *Arena) Retry() error {
	if a.Err() == nil {
		return nil
	}
	f, err := a.Budget.newFile(maxFile)
	if err == nil {
		err = f.Close()
	}
	a.mu.Lock()
	a.failure = err
	a.mu.Unlock()
	return a.Err()
}

func (a *Arena) note(err error) {
	if err != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.failure = err
	}
}

// add makes a region with size usable bytes, and addresses for more if the system gives them.
func (a *Arena) add(size, addresses int, cold bool) *region {
	r, err := newRegion(a.Budget, addresses)
	if err != nil {
		if r, err = newRegion(a.Budget, size); err != nil {
			panic("out of memory: " + err.Error()) // as make would
		}
	}
	a.note(r.commit(size, cold))
	a.mu.Lock()
	defer a.mu.Unlock()
	a.regions = append(slices.Clip(a.regions), r)
	return r
}

func (a *Arena) find(start *byte) *region {
	for _, r := range a.Pin().regions {
		if &r.room[0] == start {
			return r
		}
	}
	return nil
}

func (a *Arena) remove(start *byte) *region {
	r := a.find(start)
	if r != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.regions = slices.DeleteFunc(slices.Clone(a.regions), func(other *region) bool { return other == r })
	}
	return r
}

func sizeOf[T any]() int { return int(unsafe.Sizeof(*new(T))) }

func start[T any](s []T) *byte { return (*byte)(unsafe.Pointer(unsafe.SliceData(s))) }

func view[T any](r *region) []T {
	return unsafe.Slice((*T)(unsafe.Pointer(&r.room[0])), r.committed/sizeOf[T]())
}
