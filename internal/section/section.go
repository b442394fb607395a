// Package section is the container that snapshots, models and segments share: a magic number, a
// format version and named, checksummed sections. Every byte of a file is under a checksum.
//
//	header   magic (8 bytes), version (uint32)
//	sections each padded in front with zeros to a multiple of 64 bytes
//	table    for each section: name (16 bytes), offset, length (uint64), CRC-32C, flags (uint32)
//	trailer  section count, CRC-32C of header, table and count (uint32)
//
// Numbers are little-endian.
package section

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// Errors that opening or reading a file can wrap.
var (
	ErrCorrupt = errors.New("corrupt file")
	ErrNewer   = errors.New("written by a newer Cairn")
)

const (
	headerSize  = 12
	nameSize    = 16
	entrySize   = nameSize + 24
	trailerSize = 8
	alignment   = 64

	flagSkippable = 1
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// Format is one kind of file, at the newest version that this program knows.
type Format struct {
	Name    string // for messages, such as "snapshot"
	Magic   string // 8 bytes
	Version uint32
}

// Corrupt returns an error that wraps ErrCorrupt.
func Corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

type entry struct {
	padded []byte // the section with the padding before it
	data   []byte
	sum    uint32
}

// File is a parsed container. It borrows the bytes that it was parsed from.
type File struct {
	Version uint32
	// Sum is the checksum of the table, and so of the whole file.
	Sum      uint32
	sections map[string]entry
}

// Parse checks the header and the table. A section that known does not accept is refused, unless its
// writer marked it skippable. Sections' checksums are checked by Get and Verify.
func (f Format) Parse(data []byte, known func(name string) bool) (*File, error) {
	if len(data) < headerSize+trailerSize || string(data[:8]) != f.Magic {
		return nil, Corrupt("not a Cairn %s", f.Name)
	}
	version := le.Uint32(data[8:])
	if version > f.Version {
		return nil, fmt.Errorf("%s format version %d is %w: this one reads up to version %d",
			f.Name, version, ErrNewer, f.Version)
	}
	trailer := len(data) - trailerSize
	count := uint64(le.Uint32(data[trailer:]))
	if count*entrySize > uint64(trailer-headerSize) {
		return nil, Corrupt("%s is cut short or its table is damaged", f.Name)
	}
	tableStart := uint64(trailer) - count*entrySize
	sum := crc32.Update(crc32.Checksum(data[:headerSize], castagnoli), castagnoli, data[tableStart:trailer+4])
	if sum != le.Uint32(data[trailer+4:]) {
		return nil, Corrupt("%s is cut short or its table is damaged", f.Name)
	}
	file := &File{Version: version, Sum: sum, sections: make(map[string]entry)}
	end := uint64(headerSize)
	for e := data[tableStart:trailer]; len(e) > 0; e = e[entrySize:] {
		name := string(bytes.TrimRight(e[:nameSize], "\x00"))
		offset, length := le.Uint64(e[nameSize:]), le.Uint64(e[nameSize+8:])
		if file.Has(name) || offset != Aligned(end) || offset > tableStart || length > tableStart-offset {
			return nil, Corrupt("%s section %q is out of place", f.Name, name)
		}
		if !known(name) && le.Uint32(e[nameSize+20:])&flagSkippable == 0 {
			return nil, fmt.Errorf("%s section %q is %w", f.Name, name, ErrNewer)
		}
		stop := offset + length
		file.sections[name] = entry{data[end:stop], data[offset:stop:stop], le.Uint32(e[nameSize+16:])}
		end = stop
	}
	if end != tableStart {
		return nil, Corrupt("%s has bytes outside its sections", f.Name)
	}
	return file, nil
}

// Aligned returns where a section starts if the one before it ends at offset.
func Aligned(offset uint64) uint64 { return (offset + alignment - 1) &^ (alignment - 1) }

// Checksum extends a CRC-32C, which starts at zero.
func Checksum(sum uint32, data []byte) uint32 { return crc32.Update(sum, castagnoli, data) }

// Has reports whether the file has the section.
func (f *File) Has(name string) bool {
	_, ok := f.sections[name]
	return ok
}

// Get returns a section after checking its checksum.
func (f *File) Get(name string) ([]byte, error) {
	e, ok := f.sections[name]
	if !ok {
		return nil, Corrupt("section %q is missing", name)
	}
	if crc32.Checksum(e.padded, castagnoli) != e.sum {
		return nil, Corrupt("section %q fails its checksum", name)
	}
	return e.data, nil
}

// Verify checks every section's checksum, but for those that the caller checks in another way.
func (f *File) Verify(except ...string) error {
	for name := range f.sections {
		if slices.Contains(except, name) {
			continue
		}
		if _, err := f.Get(name); err != nil {
			return err
		}
	}
	return nil
}

// Section returns a section without checking it, or nil if there is none.
func (f *File) Section(name string) []byte { return f.sections[name].data }
