package diskcache

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"os"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/retry"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/objectstore"
)

const (
	rangeBytes     = 8 * simd.HugePage
	parallelRanges = 8
	// rangePatience is how long a range is tried again after its body first breaks off.
	rangePatience = 2 * time.Second
)

// ErrWrongFile means that a file's bytes are not the ones that were published.
var ErrWrongFile = section.Corrupt("it does not match the catalog's checksum")

// Object is an index file in the store.
type Object struct {
	Key string
	// Name is the file's in a cache directory.
	Name     string
	Size     int64
	Checksum uint64 // XXH64
	// Obsolete, if set, picks the cached files to delete before any other when this one is downloaded.
	Obsolete func(name string) bool
}

// CheckSize makes sure that the store has the object, at its size, without reading it.
func (o Object) CheckSize(ctx context.Context, store objectstore.Store) error {
	info, err := store.Stat(ctx, o.Key)
	if err == nil && info.Size != o.Size {
		return section.Corrupt("it has %d bytes, and should have %d", info.Size, o.Size)
	}
	return err
}

// CheckCopy reads r to its end, and returns ErrWrongFile unless it had the object's bytes.
func (o Object) CheckCopy(r io.Reader) error {
	sum := xxhash.New()
	size, err := io.CopyBuffer(sum, r, make([]byte, 256<<10))
	if err == nil && (size != o.Size || sum.Sum64() != o.Checksum) {
		return ErrWrongFile
	}
	return err
}

// download copies the object into f by parallel ranges, and checks it.
func (o Object) download(ctx context.Context, store objectstore.Store, f *os.File) error {
	if err := cmp.Or(o.CheckSize(ctx, store), f.Truncate(o.Size)); err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallelRanges)
	for offset := int64(0); offset < o.Size; offset += rangeBytes {
		g.Go(func() error { return o.copyRange(ctx, store, f, offset, min(rangeBytes, o.Size-offset)) })
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return o.CheckCopy(io.NewSectionReader(f, 0, o.Size))
}

// copyRange tries again only if the body breaks off. The store has retried the request, but cannot retry a body that
// it has handed over, and one lost connection must not cost a whole download.
func (o Object) copyRange(ctx context.Context, store objectstore.Store, f *os.File, offset, length int64) error {
	var brokeOff bool
	return retry.Quick.Do(ctx, retry.For(rangePatience, func(error) bool { return brokeOff }), func() error {
		brokeOff = false
		body, err := store.GetRange(ctx, o.Key, offset, length)
		if err != nil {
			return err
		}
		defer body.Close()
		// Linux can map a file on huge pages only where each of them was written at once.
		w := bufio.NewWriterSize(io.NewOffsetWriter(f, offset), int(min(length, simd.HugePage)))
		n, err := w.ReadFrom(io.LimitReader(body, length))
		if err := w.Flush(); err != nil || n == length {
			return err
		}
		brokeOff = true
		return cmp.Or(err, io.ErrUnexpectedEOF)
	})
}
