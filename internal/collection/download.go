package collection

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"os"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/objectstore"
)

const (
	rangeBytes     = 8 * simd.HugePage
	parallelRanges = 8
	copyBytes      = 256 << 10
)

var (
	errMissing   = section.Corrupt("it is missing from the store")
	errWrongFile = section.Corrupt("it does not match the catalog's checksum")
)

func checkSize(ctx context.Context, store objectstore.Store, key string, f File) error {
	var info objectstore.Info
	err := retrying(ctx, func() (err error) {
		info, err = store.Stat(ctx, key)
		return err
	})
	if err == nil && info.Size != f.Size {
		return section.Corrupt("it has %d bytes, and should have %d", info.Size, f.Size)
	}
	return err
}

// download copies a file of a part into f by parallel ranges, and checks it against the catalog.
func download(ctx context.Context, store objectstore.Store, key string, part File, f *os.File) error {
	if err := checkSize(ctx, store, key, part); err != nil {
		return err
	}
	if err := f.Truncate(part.Size); err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallelRanges)
	for offset := int64(0); offset < part.Size; offset += rangeBytes {
		g.Go(func() error {
			return retrying(ctx, func() error { return copyRange(ctx, store, key, f, offset, min(rangeBytes, part.Size-offset)) })
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	sum := xxhash.New()
	if _, err := io.CopyBuffer(sum, io.NewSectionReader(f, 0, part.Size), make([]byte, copyBytes)); err != nil {
		return err
	}
	if sum.Sum64() != part.Checksum {
		return errWrongFile
	}
	return nil
}

func copyRange(ctx context.Context, store objectstore.Store, key string, f *os.File, offset, length int64) error {
	r, err := store.GetRange(ctx, key, offset, length)
	if err != nil {
		return err
	}
	defer r.Close()
	// Linux can map a file on huge pages only where each of them was written at once.
	w := bufio.NewWriterSize(io.NewOffsetWriter(f, offset), int(min(length, simd.HugePage)))
	n, err := w.ReadFrom(io.LimitReader(r, length))
	if err == nil && n < length {
		return io.ErrUnexpectedEOF
	}
	return cmp.Or(err, w.Flush())
}
