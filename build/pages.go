package build

import (
	"bufio"
	"io"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// pageWriter passes on whole huge pages. Linux can map a file on them only where each was written at once.
type pageWriter struct{ *bufio.Writer }

func newPageWriter(w io.Writer) pageWriter { return pageWriter{bufio.NewWriterSize(w, simd.HugePage)} }

func (w pageWriter) Write(p []byte) (written int, err error) {
	// Anything longer would bypass the buffer, and put the later pages out of step.
	for piece := range slices.Chunk(p, simd.HugePage) {
		n, err := w.Writer.Write(piece)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}
