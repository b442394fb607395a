// Package input gives the formats their bytes: in order or at random, from a file or a pipe,
// gzipped or not, without holding much of them in memory.
package input

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
)

// HeadBytes is how much of a file Head shows.
const HeadBytes = 256 << 10

// File is a user's file. Read yields its content, after any gunzipping.
type File struct {
	*bufio.Reader
	raw     io.Reader
	random  *io.SectionReader // raw again, unless it is a pipe
	gzipped bool
	total   int64
	done    atomic.Int64
	// Spool holds what has to be read again, until the file is closed.
	Spool Spool
}

// New starts to read r.
func New(r io.Reader) (*File, error) {
	f := &File{raw: r, total: -1}
	if file, ok := r.(interface {
		io.ReaderAt
		io.Seeker
	}); ok && !isDevice(r) {
		start, err1 := file.Seek(0, io.SeekCurrent)
		end, err2 := file.Seek(0, io.SeekEnd)
		if err1 == nil && err2 == nil {
			f.total = end - start
			f.random = io.NewSectionReader(file, start, f.total)
		}
	}
	return f, f.start()
}

func isDevice(r io.Reader) bool {
	file, ok := r.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err != nil || !info.Mode().IsRegular()
}

// Rewind goes back to the start. A pipe, of which nothing may have been consumed, is first saved to its end.
func (f *File) Rewind() error {
	if f.random == nil {
		return f.save(f.Reader)
	}
	return f.start()
}

func (f *File) start() error {
	if f.random != nil {
		f.raw = io.NewSectionReader(f.random, 0, f.random.Size())
	}
	f.done.Store(0)
	f.Reader = bufio.NewReaderSize(counted{f}, HeadBytes)
	magic, err := f.Peek(3)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	f.gzipped = bytes.Equal(magic, []byte{0x1f, 0x8b, 8})
	if f.gzipped {
		z, err := gzip.NewReader(f.Reader)
		if err != nil {
			return fmt.Errorf("gzip: %w", CutOff(err))
		}
		f.Reader = bufio.NewReaderSize(gunzipped{z}, HeadBytes)
	}
	return nil
}

// RandomAccess returns the whole content, of which nothing has been consumed yet.
func (f *File) RandomAccess() (io.ReaderAt, int64, error) {
	if f.random == nil || f.gzipped {
		if err := f.save(f.Reader); err != nil {
			return nil, 0, err
		}
	}
	f.done.Store(0)
	return counted{f}, f.random.Size(), nil
}

func (f *File) save(content io.Reader) error {
	saved, err := f.Spool.Save(content)
	if err != nil {
		return err
	}
	f.random = saved
	return f.start()
}

// Head returns the start of the content without consuming it.
func (f *File) Head() ([]byte, error) {
	head, err := f.Peek(HeadBytes)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

// Size returns the size of the content, or -1 if that is not known before reading it.
func (f *File) Size() int64 {
	if f.random == nil || f.gzipped {
		return -1
	}
	return f.random.Size()
}

// Progress returns the bytes read and the size of the file as it was given, which is -1 for a pipe.
func (f *File) Progress() (done, total int64) {
	done = f.done.Load()
	if f.total > 0 {
		size := max(f.random.Size(), 1) // of the saved content, if a gzipped file was saved
		done = int64(float64(f.total) * float64(min(done, size)) / float64(size))
	}
	return done, f.total
}

// Finish counts the parts that were skipped as read.
func (f *File) Finish() {
	if f.random != nil {
		f.done.Store(f.random.Size())
	}
}

// Close removes temporary files.
func (f *File) Close() error { return f.Spool.Close() }

// counted reads the raw bytes and notes the progress.
type counted struct{ f *File }

func (c counted) Read(p []byte) (int, error) {
	n, err := c.f.raw.Read(p)
	c.f.done.Add(int64(n))
	return n, err
}

func (c counted) ReadAt(p []byte, off int64) (int, error) {
	n, err := c.f.random.ReadAt(p, off)
	c.f.done.Add(int64(n))
	return n, err
}

// gunzipped keeps a cut-off archive from looking like a short file.
type gunzipped struct{ z *gzip.Reader }

func (g gunzipped) Read(p []byte) (int, error) {
	n, err := g.z.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("gzip: %w", CutOff(err))
	}
	return n, err
}
