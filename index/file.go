package index

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// File is one file of a snapshot: a whole one, or a delta that goes after others. Many snapshots may share it.
type File struct {
	data   *snapshot.File
	mapped []byte
}

// OpenFile maps a file into memory, and verifies all of it. The file may then be removed, but not changed.
func OpenFile(path string) (*File, error) { return openFile(path, false) }

// OpenFileOnDisk is OpenFile for a file whose originals and stored fields should stay out of memory. It reads
// neither. They are read, and verified, as each search needs them, so a search may fail with ErrCorrupt.
func OpenFileOnDisk(path string) (*File, error) { return openFile(path, true) }

func openFile(path string, onDisk bool) (*File, error) {
	source, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	mapped, err := mapFile(source)
	if err != nil {
		return nil, errors.Join(err, source.Close())
	}
	data, err := parseMapped(mapped, source, onDisk)
	if err != nil {
		_, _ = unix.Munmap(mapped), source.Close() // the first error says more
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	data.Source = source
	return &File{data, mapped}, nil
}

func parseMapped(mapped []byte, source *os.File, onDisk bool) (_ *snapshot.File, err error) {
	unparsed := snapshot.Data{Stored: snapshot.Stored{Files: []*snapshot.File{{Bytes: mapped, Source: source}}}}
	defer func() {
		if unparsed.Damage() != nil { // which says nothing about what the file holds
			err = errUnreadable
		}
	}()
	defer unparsed.Recover(debug.SetPanicOnFault(true), &err)
	if onDisk {
		return snapshot.ParseOnDisk(mapped, source)
	}
	return snapshot.Parse(mapped)
}

var errUnreadable = errors.New("the disk failed, or the file was cut short, while it was read")

// Damage returns any damage that has been found since the file was opened: a disk error, or a bad checksum in what
// OpenFileOnDisk left unread. Every later search of it fails.
func (f *File) Damage() error { return f.data.Damage() }

// mapFile maps a whole file for reading. An empty one cannot be mapped, and gives nil.
func mapFile(f *os.File) ([]byte, error) {
	stat, err := f.Stat()
	if err != nil || stat.Size() == 0 {
		return nil, err
	}
	mapped, err := unix.Mmap(int(f.Fd()), 0, int(stat.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, &os.PathError{Op: "mmap", Path: f.Name(), Err: err}
	}
	simd.AdviseHuge(mapped)
	return mapped, nil
}

// Close unmaps the file. No Snapshot that has it may be used afterwards.
func (f *File) Close() error {
	mapped := f.mapped
	if mapped == nil {
		return nil
	}
	f.mapped = nil
	return errors.Join(unix.Munmap(mapped), f.data.Source.Close())
}
