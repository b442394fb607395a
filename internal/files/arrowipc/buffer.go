package arrowipc

import (
	"bufio"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"

	"github.com/cairn-search/cairn/internal/files/input"
)

type codec uint8

const (
	plain codec = iota
	lz4Frame
	zstdFrame
)

// maxZstdWindow is what the highest compression level uses.
const maxZstdWindow = 128 << 20

func parseCodec(compression object) codec {
	if !compression.present() {
		return plain
	}
	code := compression.number(0, 1, 0)
	if code > 1 || compression.number(1, 1, 0) != 0 {
		damaged("its compression is neither LZ4 nor ZSTD")
	}
	return lz4Frame + codec(code)
}

// buffer is one of an array's runs of bytes.
type buffer struct {
	data  input.Window
	size  int64 // once inflated
	codec codec // plain once inflated
	spool *input.Spool
}

func newBuffer(data input.Window, c codec, spool *input.Spool) buffer {
	if c == plain || data.Len() == 0 {
		return buffer{data: data, size: data.Len()}
	}
	prefix, rest := data.Slice(0, 8), data.Slice(8, data.Len()-8)
	size := int64(le.Uint64(prefix.At(0, 8)))
	if size == -1 { // not worth compressing
		return buffer{data: rest, size: rest.Len()}
	}
	return buffer{data: rest, size: length(size), codec: c, spool: spool}
}

func (b *buffer) at(off, n int64) []byte {
	if b.codec != plain {
		b.inflate()
	}
	return b.data.At(off, n)
}

var (
	lz4Readers  = sync.Pool{New: func() any { return lz4.NewReader(nil) }}
	zstdReaders = sync.Pool{New: func() any {
		r, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true)) // the options are valid
		return r
	}}
)

func (b *buffer) inflate() {
	packed := bufio.NewReader(&windowReader{w: b.data})
	var r io.Reader
	if b.codec == lz4Frame {
		z := lz4Readers.Get().(*lz4.Reader)
		defer lz4Readers.Put(z)
		defer z.Reset(nil)
		z.Reset(packed)
		r = z
	} else {
		z := zstdReaders.Get().(*zstd.Decoder)
		defer zstdReaders.Put(z)
		defer z.Reset(nil) //nolint:errcheck // only drops the input
		// A frame's window is allocated as declared. It need not be larger than the content, but
		// streaming compressors declare up to 8 MiB whatever the size.
		window := min(max(8<<20, 2*uint64(b.size)), maxZstdWindow)
		if err := z.ResetWithOptions(packed, zstd.WithDecoderMaxWindow(window), zstd.WithDecoderMaxMemory(window)); err != nil {
			input.Fail(err)
		}
		r = z
	}
	r = inflating{r}
	b.data, b.codec = b.spool.Take(r, b.size), plain
	// Reading to the end checks the frame's checksum, if it has one.
	if n, _ := r.Read(make([]byte, 1)); n != 0 {
		damaged("a compressed buffer is longer than it says")
	}
}

// inflating names the cause of a decompressor's errors.
type inflating struct{ r io.Reader }

func (z inflating) Read(p []byte) (int, error) {
	n, err := z.r.Read(p)
	if err != nil && err != io.EOF {
		damaged("a compressed buffer does not inflate: %w", err)
	}
	return n, err
}

type windowReader struct {
	w   input.Window
	pos int64
}

func (r *windowReader) Read(p []byte) (int, error) {
	if r.pos == r.w.Len() {
		return 0, io.EOF
	}
	n := copy(p, r.w.At(r.pos, min(int64(len(p)), r.w.Len()-r.pos)))
	r.pos += int64(n)
	return n, nil
}
