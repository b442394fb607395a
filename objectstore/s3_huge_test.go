//go:build integration && huge

package objectstore_test

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// TestS3UploadsOver5GiB passes the size limit of a single PUT. It needs 11 GiB
// of temporary disk, so it has a build tag of its own.
func TestS3UploadsOver5GiB(t *testing.T) {
	const size, stride = 5<<30 + 1<<20, 7<<20 + 3
	path := tempFile(t, nil)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must.OK(t, err)
	must.OK(t, f.Truncate(size))
	for at := int64(size - 8); at >= 0; at -= stride {
		_, err := f.WriteAt(binary.BigEndian.AppendUint64(nil, uint64(at)), at)
		must.OK(t, err)
	}
	must.OK(t, f.Close())

	s := openS3(t, "", startS3(t, nil).Config())
	must.OK(t, s.Upload(t.Context(), "huge", path))
	if info, err := s.Stat(t.Context(), "huge"); err != nil || info.Size != size {
		t.Fatalf("Stat = %+v, %v", info, err)
	}
	for at := int64(size - 8); at >= 0; at -= stride {
		r, err := s.GetRange(t.Context(), "huge", at, 8)
		must.OK(t, err)
		got, err := io.ReadAll(r)
		must.OK(t, errors.Join(err, r.Close()))
		if binary.BigEndian.Uint64(got) != uint64(at) {
			t.Fatalf("offset %d holds %x", at, got)
		}
	}
}
