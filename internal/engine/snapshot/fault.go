package snapshot

import (
	"fmt"
	"runtime/debug"
	"sync/atomic"

	"github.com/cairn-search/cairn/internal/section"
)

// A read through a mapping cannot return an error. If the disk fails, or the file has been cut short, the system
// sends SIGBUS, which ends a Go program unless the goroutine has asked for a panic instead. So each goroutine that
// reads a snapshot starts with
//
//	defer d.Recover(debug.SetPanicOnFault(true), &err)
//
// which sets one flag of the goroutine's. The failure then stays with the file, as a bad checksum does.

// failure is the first error of its owner. The zero failure has none.
type failure struct{ first atomic.Value }

func (f *failure) set(err error) { f.first.CompareAndSwap(nil, &err) }

func (f *failure) get() error {
	if err, ok := f.first.Load().(*error); ok {
		return *err
	}
	return nil
}

// fault is the panic of a goroutine that touched memory which it could not have. That of a nil pointer is not one.
type fault interface{ Addr() uintptr }

// Recover must be deferred directly. It puts back the goroutine's setting, and turns a panic that came of a disk
// error into d's Damage, which it also leaves in err. Any other panic goes on.
func (d *Data) Recover(panicOnFault bool, err *error) {
	debug.SetPanicOnFault(panicOnFault)
	p := recover()
	if p == nil {
		return
	}
	if f, ok := p.(fault); ok {
		d.recordFault(f.Addr())
	}
	// What is left of a cut file's last page reads as zeros, which can lead to a panic of any kind.
	*err = d.CheckSizes()
	if *err == nil {
		panic(p)
	}
}

// recordFault records a fault with the file that is mapped at its address.
func (d *Data) recordFault(addr uintptr) {
	within := func(b []byte) bool { return addr-address(b) < uintptr(len(b)) }
	for i, f := range d.Files {
		if f.Source != nil && (within(f.Bytes) || i == 0 && within(d.Vectors.Data)) { // see joinVectors
			f.fail("the disk could not give a page of it")
			return
		}
	}
	d.failure.set(section.Corrupt("memory at %#x could not be read, as when the disk fails under what has spilled to it", addr))
}

// fail records damage to a file that has a Source.
func (d *File) fail(why any) { d.failure.set(section.Corrupt("%s: %v", d.Source.Name(), why)) }

// CheckSizes is Damage, after looking for a file that has been cut short. That takes a system call for each.
func (d *Data) CheckSizes() error {
	for _, f := range d.Files {
		if f.Source == nil {
			continue
		}
		info, err := f.Source.Stat()
		if err == nil && info.Size() < int64(len(f.Bytes)) {
			f.fail(fmt.Sprintf("it was cut from %d bytes to %d while in use", len(f.Bytes), info.Size()))
		}
	}
	return d.Damage()
}

// Damage returns the first damage that a read of the file has found since it was opened. So code deep in a search
// can carry on without a bad block, and the search asks once, at its end, whether its result stands.
func (d *File) Damage() error { return d.failure.get() }

// Damage is [File.Damage] for all the files, and for what has spilled. Whatever was read from the snapshot stands
// only if it is nil afterwards.
func (d *Data) Damage() error {
	for _, f := range d.Files {
		if err := f.Damage(); err != nil {
			return err
		}
	}
	return d.failure.get()
}
