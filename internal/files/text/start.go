package text

import (
	"bytes"
	"errors"
	"io"

	"github.com/cairn-search/cairn/internal/files/input"
)

// ErrTooEarly says that a Start does not show yet how its text is laid out.
var ErrTooEarly = errors.New("more of the text is needed")

// Start saves the start of a piped text, so that its layout can be worked out while the pipe is open.
type Start struct {
	early       *input.Early
	spool       input.Spool
	parts       []*io.SectionReader
	size, lines int64 // all that is saved, and as far as its last line end
}

// NewStart reads r. The caller closes it.
func NewStart(r io.Reader) *Start { return &Start{early: input.NewEarly(r)} }

// Gather saves what comes next, until the pipe pauses or ends, or limit bytes are saved in all.
func (s *Start) Gather(limit int64) (paused bool, _ error) {
	s.early.Resume()
	part, err := s.spool.Save(io.TeeReader(io.LimitReader(s.early, limit-s.size), (*lineCounter)(s)))
	s.parts = append(s.parts, part)
	return s.early.Paused(), err
}

type lineCounter Start

func (s *lineCounter) Write(p []byte) (int, error) {
	if i := bytes.LastIndexByte(p, '\n'); i >= 0 {
		s.lines = s.size + int64(i) + 1
	}
	s.size += int64(len(p))
	return len(p), nil
}

// Size returns the bytes saved.
func (s *Start) Size() int64 { return s.size }

// Lines returns the whole lines that are saved.
func (s *Start) Lines() io.Reader { return io.LimitReader(s.All(), s.lines) }

// All returns the whole text. What is not saved can be read only once.
func (s *Start) All() io.Reader {
	var readers []io.Reader
	for _, part := range s.parts {
		readers = append(readers, io.NewSectionReader(part, 0, part.Size()))
	}
	return io.MultiReader(append(readers, s.early.Rest())...)
}

// SaveAll saves the rest of the text, however long that takes, so that All can be read any number of times.
func (s *Start) SaveAll() error {
	part, err := s.spool.Save(s.early.Rest())
	s.parts = append(s.parts, part)
	return err
}

// Close removes temporary files.
func (s *Start) Close() error { return s.spool.Close() }
