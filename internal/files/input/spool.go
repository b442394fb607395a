package input

import (
	"bytes"
	"fmt"
	"io"
	"os"
)

// MemoryBytes is the largest block that is held in memory.
const MemoryBytes = 16 << 20

// Spool holds blocks of data: the first few small ones in memory, and the rest in a temporary file.
// That file has no name, so it cannot outlive the process.
type Spool struct {
	file         *os.File
	size, memory int64
}

// Save reads all of r.
func (s *Spool) Save(r io.Reader) (*io.SectionReader, error) {
	const small = MemoryBytes / 4
	var head bytes.Buffer
	n, err := head.ReadFrom(io.LimitReader(r, small))
	if err != nil || n < small {
		return io.NewSectionReader(bytes.NewReader(head.Bytes()), 0, n), err
	}
	return s.write(io.MultiReader(&head, r))
}

func (s *Spool) write(r io.Reader) (_ *io.SectionReader, err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "cairn-"); err != nil {
			return nil, fmt.Errorf("this input needs a temporary file (set TMPDIR to choose where): %w", err)
		}
		if err := os.Remove(s.file.Name()); err != nil {
			return nil, err
		}
	}
	n, err := io.Copy(s.file, r)
	s.size += n
	return io.NewSectionReader(s.file, s.size-n, n), err
}

// Take returns a window on the next n bytes of r, and Fails if there are fewer.
// A nil Spool keeps them in memory whatever their size.
func (s *Spool) Take(r io.Reader, n int64) Window {
	if s == nil {
		return Bytes(readN(r, n))
	}
	if n <= MemoryBytes && s.memory+n <= 4*MemoryBytes {
		s.memory += n
		return Bytes(readN(r, n))
	}
	saved, err := s.write(io.LimitReader(r, n))
	if err == nil && saved.Size() < n {
		err = errCutOff
	}
	if err != nil {
		Fail(CutOff(err))
	}
	return Whole(saved, n)
}

// readN reads n bytes. It allocates as they arrive, since n may be a lie.
func readN(r io.Reader, n int64) []byte {
	var data []byte
	for int64(len(data)) < n {
		grown := make([]byte, min(n, max(1<<20, 8*int64(len(data)))))
		if _, err := io.ReadFull(r, grown[copy(grown, data):]); err != nil {
			Fail(CutOff(err))
		}
		data = grown
	}
	return data
}

// Close frees the blocks. The Spool can be used again.
func (s *Spool) Close() error {
	file := s.file
	*s = (Spool{})
	if file == nil {
		return nil
	}
	return file.Close()
}
