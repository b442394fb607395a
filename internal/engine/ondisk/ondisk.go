// Package ondisk reads parts of a mapped file without touching the mapping, so that they stay out of the
// process's memory, and checks each block as it is read.
package ondisk

import (
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/zeebo/xxh3"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
)

// File is an open file with its mapping. It is safe for concurrent use.
type File struct {
	source *os.File
	fd     int
	mapped []byte
	fail   func(why any)
	// alwaysWaits is set on a file system that cannot tell whether a read would wait for the disk.
	alwaysWaits atomic.Bool
}

// NewFile returns the File of source, which is mapped whole. The caller keeps both open. Fail is told of any damage
// that a read finds.
func NewFile(source *os.File, mapped []byte, fail func(why any)) *File {
	f := &File{source: source, fd: int(source.Fd()), mapped: mapped, fail: fail}
	adviseRandom(f.fd)
	return f
}

// Fail reports damage.
func (f *File) Fail(err error) { f.fail(err) }

// offset returns where a part of the mapping starts.
func (f *File) offset(part []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(part))) - uintptr(unsafe.Pointer(unsafe.SliceData(f.mapped))))
}

// read fills dst with a part of the mapping. If that takes the disk, it calls beforeWait first.
func (f *File) read(dst, part []byte, beforeWait func()) error {
	offset := f.offset(part)
	if !f.alwaysWaits.Load() {
		n, supported := readCached(f.fd, dst, offset)
		if n == len(dst) {
			return nil
		} else if !supported {
			f.alwaysWaits.Store(true)
		}
	}
	beforeWait()
	_, err := f.source.ReadAt(dst, int64(offset))
	return err
}

// Blocks is a section of a File in blocks of one size, each with a checksum. The last may be short.
type Blocks struct {
	*File
	name string
	data []byte
	size int
	sums []uint32
}

// Blocks returns a section, given the size of its blocks and what a [Checksummer] made of it.
func (f *File) Blocks(name string, data []byte, size int, sums []uint32) (*Blocks, error) {
	if size < 1 || len(sums) != (len(data)+size-1)/size {
		return nil, section.Corrupt("snapshot: the checksums of %q do not fit it", name)
	}
	return &Blocks{f, name, data, size, sums}, nil
}

// span returns n blocks from first on, in the mapping.
func (b *Blocks) span(first, n int) []byte {
	return b.data[first*b.size : min((first+n)*b.size, len(b.data))]
}

// around returns the blocks that a part of the section lies in.
func (b *Blocks) around(part []byte) (first, n int) {
	start := b.offset(part) - b.offset(b.data)
	first = start / b.size
	return first, (start+len(part)+b.size-1)/b.size - first
}

// verify checks a copy of the blocks from first on.
func (b *Blocks) verify(blocks []byte, first int) bool {
	for i := first; len(blocks) > 0; i++ {
		n := min(b.size, len(blocks))
		if checksum(blocks[:n]) != b.sums[i] {
			b.Fail(fmt.Errorf("block %d of section %q fails its checksum", i, b.name))
			return false
		}
		blocks = blocks[n:]
	}
	return true
}

func (b *Blocks) readSpan(dst []byte, first, n int, beforeWait func()) bool {
	span := b.span(first, n)
	if err := b.read(dst[:len(span)], span, beforeWait); err != nil {
		b.Fail(err)
		return false
	}
	return b.verify(dst[:len(span)], first)
}

// Read fills dst with some blocks, one after another, and reports whether they are sound. Before it waits for
// the disk it calls beforeWait, which should Request all that the caller still needs: a disk serves many reads
// in about the time of one.
func (b *Blocks) Read(dst []byte, blocks []uint32, beforeWait func()) bool {
	simd.Prefetch(b.sums, 1, blocks)
	for len(blocks) > 0 {
		n := adjacent(blocks)
		if !b.readSpan(dst, int(blocks[0]), n, beforeWait) {
			return false
		}
		dst, blocks = dst[n*b.size:], blocks[n:]
	}
	return true
}

// adjacent counts the blocks at the start of a list that follow each other.
func adjacent(blocks []uint32) int {
	n := 1
	for n < len(blocks) && blocks[n] == blocks[n-1]+1 {
		n++
	}
	return n
}

// Request has the system start to fetch some blocks, and does not wait.
func (b *Blocks) Request(blocks []uint32) {
	for len(blocks) > 0 {
		n := adjacent(blocks)
		b.RequestPart(b.span(int(blocks[0]), n))
		blocks = blocks[n:]
	}
}

// RequestPart is Request for the blocks that Copy would read.
func (b *Blocks) RequestPart(part []byte) {
	if len(part) > 0 {
		span := b.span(b.around(part))
		request(b.fd, b.offset(span), len(span))
	}
}

// Copy returns a copy of a part of the section, or nil if it is damaged. It waits as Read does.
func (b *Blocks) Copy(part []byte, beforeWait func()) []byte {
	if len(part) == 0 {
		return nil
	}
	first, n := b.around(part)
	span := b.span(first, n)
	blocks := make([]byte, len(span))
	if !b.readSpan(blocks, first, n, beforeWait) {
		return nil
	}
	return blocks[b.offset(part)-b.offset(span):][:len(part)]
}

// Check reports whether a part of the section is sound, by reading it through the mapping.
func (b *Blocks) Check(part []byte) bool {
	if len(part) == 0 {
		return true
	}
	first, n := b.around(part)
	return b.verify(b.span(first, n), first)
}

// Len returns the size of the section.
func (b *Blocks) Len() int { return len(b.data) }

// checksum is a block's. Every search checks dozens, and XXH3 takes a fifth of the time of the container's CRC-32C.
func checksum(block []byte) uint32 { return uint32(xxh3.Hash(block)) }

// Checksummer makes the checksums of a section's blocks.
type Checksummer struct {
	// Arena holds the checksums, and Size is that of a block.
	Arena *spill.Arena
	Size  int

	sums    []uint32
	partial []byte // the start of the next block
}

// Add takes the section's next bytes.
func (s *Checksummer) Add(data []byte) {
	for len(data) > 0 {
		n := min(s.Size-len(s.partial), len(data))
		block := data[:n]
		data = data[n:]
		if n < s.Size {
			s.partial = append(s.partial, block...)
			block = s.partial
		}
		if len(block) == s.Size {
			s.end(block)
		}
	}
}

func (s *Checksummer) end(block []byte) {
	s.sums, s.partial = spill.Append(s.Arena, s.sums, checksum(block)), s.partial[:0]
}

// Finish returns the checksums.
func (s *Checksummer) Finish() []uint32 {
	if len(s.partial) > 0 {
		s.end(s.partial)
	}
	return s.sums
}
