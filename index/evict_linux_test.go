package index_test

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// evict takes files out of the page cache, as far as they are not mapped.
func evict(t *testing.T, paths ...string) {
	for _, path := range paths {
		f := must.Get(os.Open(path))
		must.OK(t, f.Sync())
		must.OK(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
		must.OK(t, f.Close())
	}
}
