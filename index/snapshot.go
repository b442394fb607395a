package index

import (
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/section"
)

// Errors that Open, OpenFile, Join, Load and LoadModel wrap.
var (
	ErrCorrupt     = section.ErrCorrupt
	ErrNewerFormat = section.ErrNewer
)

// Snapshot is an immutable set of rows with their graph and lists. Many indexes may share one.
type Snapshot struct {
	data  *snapshot.Data
	info  Info
	model *Model
	owned *File // what Open opened
}

// Open is [OpenFile] and [Join] for a snapshot of one file.
func Open(path string) (*Snapshot, error) {
	f, err := OpenFile(path)
	if err != nil {
		return nil, err
	}
	s, err := Join(f)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), f.Close())
	}
	s.owned = f
	return s, nil
}

// Load verifies a snapshot of one file and uses it in place, so data must not change afterwards.
func Load(data []byte) (*Snapshot, error) {
	f, err := snapshot.Parse(data)
	if err != nil {
		return nil, err
	}
	return Join(&File{data: f})
}

// Join returns the snapshot that a whole file and the deltas after it make, in the order that they were
// written. Close it before the files.
func Join(files ...*File) (*Snapshot, error) { return Options{}.Join(files...) }

// Join is the function [Join] with these options.
func (o Options) Join(files ...*File) (*Snapshot, error) {
	parsed := make([]*snapshot.File, len(files))
	for i, f := range files {
		parsed[i] = f.data
	}
	d, err := snapshot.Join(o.Memory, parsed...)
	if err != nil {
		return nil, err
	}
	s := &Snapshot{data: d, info: describe(d)}
	if d.Model != nil {
		s.model = newModel(d.Model)
	}
	return s, nil
}

// Close frees the snapshot's memory, and closes the file if Open opened it. No Index or Table made from the
// snapshot may be used afterwards.
func (s *Snapshot) Close() error {
	s.data.Close()
	if s.owned == nil {
		return nil
	}
	return s.owned.Close()
}

// Info describes the snapshot.
func (s *Snapshot) Info() Info { return s.info }

// Model returns the snapshot's model, which outlives Close. A small snapshot has none.
func (s *Snapshot) Model() *Model { return s.model }
