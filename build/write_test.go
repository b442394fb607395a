package build

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/cairn-search/cairn/internal/engine/simd"
)

// pagedFile notes whether any write began inside a huge page.
type pagedFile struct {
	bytes.Buffer
	split bool
}

func (f *pagedFile) Write(p []byte) (int, error) {
	f.split = f.split || f.Len()%simd.HugePage != 0
	return f.Buffer.Write(p)
}

func TestEachHugePageIsWrittenAtOnce(t *testing.T) {
	var file pagedFile
	var want []byte
	w, random := newPageWriter(&file), rand.NewChaCha8([32]byte{})
	for _, size := range []int{2*simd.HugePage + 5, 0, 100, simd.HugePage, 3*simd.HugePage - 1, 7} {
		p := make([]byte, size)
		_, _ = random.Read(p)
		if n, err := w.Write(p); n != size || err != nil {
			t.Fatalf("wrote %d of %d bytes: %v", n, size, err)
		}
		want = append(want, p...)
	}
	if err := w.Flush(); err != nil || file.split || !bytes.Equal(file.Bytes(), want) {
		t.Errorf("%d of %d bytes arrived, with a page split: %t, and the error %v", file.Len(), len(want), file.split, err)
	}
}
