package index

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/section"
)

// Errors that Open, Load and LoadModel wrap.
var (
	ErrCorrupt     = section.ErrCorrupt
	ErrNewerFormat = section.ErrNewer
)

// Snapshot is an immutable set of rows with their graph and lists. Many indexes may share one.
type Snapshot struct {
	data   *snapshot.Data
	info   Info
	model  *Model
	mapped []byte
}

// Open maps a snapshot file into memory, and verifies all of it. The file may then be removed, but not
// changed.
func Open(path string) (*Snapshot, error) {
	mapped, err := mapFile(path)
	if err != nil {
		return nil, err
	}
	s, err := Load(mapped)
	if err != nil {
		_ = unix.Munmap(mapped) // the first error says more
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s.mapped = mapped
	return s, nil
}

// mapFile maps a whole file for reading. An empty one cannot be mapped, and gives nil.
func mapFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // only read
	stat, err := f.Stat()
	if err != nil || stat.Size() == 0 {
		return nil, err
	}
	mapped, err := unix.Mmap(int(f.Fd()), 0, int(stat.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, &os.PathError{Op: "mmap", Path: path, Err: err}
	}
	simd.AdviseHuge(mapped)
	return mapped, nil
}

// Load verifies a snapshot and uses it in place, so data must not change afterwards.
func Load(data []byte) (*Snapshot, error) {
	d, err := snapshot.Parse(data)
	if err != nil {
		return nil, err
	}
	s := &Snapshot{data: d, info: describe(d, len(data))}
	if d.Model != nil {
		s.model = newModel(d.Model)
	}
	return s, nil
}

// Close unmaps the file. No Index or Table made from the snapshot may be used afterwards.
func (s *Snapshot) Close() error {
	mapped := s.mapped
	if mapped == nil {
		return nil
	}
	s.mapped = nil
	return unix.Munmap(mapped)
}

// Info describes the snapshot.
func (s *Snapshot) Info() Info { return s.info }

// Model returns the snapshot's model, which outlives Close. A small snapshot has none.
func (s *Snapshot) Model() *Model { return s.model }
