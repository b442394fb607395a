// Package spill keeps large arrays outside the Go heap: in memory while a budget lasts, and in files after that.
//
// An array is a slice either way. The system writes a file's pages out and drops them when memory is short, so
// a process that has spilled gets slower, and is not killed. The files have no names, and end with the process.
package spill

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"
)

// Budget is the memory that some arenas share. A nil Budget has no limit.
type Budget struct {
	limit int64
	dir   string
	used  atomic.Int64
}

// NewBudget returns a budget of limit bytes that spills to dir, or to the temporary directory if that is empty.
func NewBudget(limit int64, dir string) *Budget { return &Budget{limit: limit, dir: dir} }

// Room returns how much of b is not in use, or most if that is less.
func Room(b *Budget, most int) int {
	if b == nil {
		return most
	}
	return int(min(max(b.limit-b.used.Load(), 0), int64(most)))
}

// take claims size, or else as many whole steps of it as there is room for.
func (b *Budget) take(size int) int {
	if b == nil {
		return size
	}
	for {
		used := b.used.Load()
		n := int(min(max(b.limit-used, 0)/step*step, int64(size)))
		if b.used.CompareAndSwap(used, used+int64(n)) {
			return n
		}
	}
}

func (b *Budget) add(size int) {
	if b != nil {
		b.used.Add(int64(size))
	}
}

// A cold array may have one part in coldShare of a budget, and at most maxCold. That keeps the tail between two
// builds off the disk, and leaves the budget to the arrays that are read at random.
const coldShare, maxCold = 8, 256 << 20

// coldRoom returns how much of size a cold array that has some bytes already may take from the budget.
func (b *Budget) coldRoom(has, size int) int {
	if b == nil {
		return size
	}
	return min(max(int(min(b.limit/coldShare, maxCold))-has, 0)/step*step, size)
}

// newFile returns a file without a name. Its disk space is taken now, because a write to a mapping
// has no way to fail but a signal.
func (b *Budget) newFile(size int) (*os.File, error) {
	f, err := os.CreateTemp(b.dir, "spill-")
	if errors.Is(err, fs.ErrNotExist) && b.dir != "" && os.MkdirAll(b.dir, 0o700) == nil { // a cache may be wiped at any time
		f, err = os.CreateTemp(b.dir, "spill-")
	}
	if err != nil {
		return nil, err
	}
	_ = os.Remove(f.Name()) // if this fails, somebody else has
	if err := reserveDisk(f, int64(size)); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", f.Name(), err), f.Close())
	}
	return f, nil
}

// writeZeros takes disk space on any file system.
func writeZeros(f *os.File, size int64) error {
	zeros := make([]byte, step)
	for at := int64(0); at < size; at += step {
		if _, err := f.Write(zeros); err != nil {
			return err
		}
	}
	return nil
}
