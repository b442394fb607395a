package parquetfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"

	"github.com/cairn-search/cairn/internal/files/input"
)

// maxLZ4Ratio is the most that LZ4 can shrink anything, so a page that claims more is damaged.
const maxLZ4Ratio = 255

// usesOldLZ4 reports whether a file has the first of Parquet's two LZ4 codecs, which parquet-go lacks.
func usesOldLZ4(meta *format.FileMetaData) bool {
	for _, group := range meta.RowGroups {
		for i := range group.Columns {
			if group.Columns[i].MetaData.Codec == format.Lz4 {
				return true
			}
		}
	}
	return false
}

// withoutOldLZ4 writes the file again with those pages uncompressed. It changes meta to match, and may input.Fail.
func withoutOldLZ4(out io.Writer, file io.ReaderAt, size int64, meta *format.FileMetaData) error {
	whole, w := input.Whole(file, size), &countingWriter{w: out}
	w.write([]byte(Magic))
	for _, group := range meta.RowGroups {
		for i := range group.Columns {
			chunk, start := &group.Columns[i].MetaData, w.n
			eachPage(file, size, chunk, func(page *format.PageHeader, at int64) (err error) {
				body := whole.At(at, int64(page.CompressedPageSize))
				if levels, compressed := levelBytes(page); chunk.Codec == format.Lz4 && compressed {
					if body, err = inflatePage(body, levels, int64(page.UncompressedPageSize)); err != nil {
						return err
					}
					page.CompressedPageSize, page.CRC = page.UncompressedPageSize, 0
				}
				w.encode(page)
				w.write(body)
				return nil
			})
			if chunk.Codec == format.Lz4 {
				chunk.Codec = format.Uncompressed
			}
			// The reader takes a dictionary page from the start of the data as well.
			chunk.DataPageOffset, chunk.DictionaryPageOffset, chunk.TotalCompressedSize = start, 0, w.n-start
		}
	}
	start := w.n
	w.encode(meta)
	w.write(append(binary.LittleEndian.AppendUint32(nil, uint32(w.n-start)), Magic...))
	return w.err
}

// inflatePage takes each of the forms that have been written under this codec: Hadoop's blocks, one bare block,
// or an LZ4 frame.
func inflatePage(body []byte, levels, size int64) ([]byte, error) {
	if levels < 0 || levels > min(size, int64(len(body))) || size > maxLZ4Ratio*int64(len(body)) {
		return nil, errors.New("a page's sizes do not fit together")
	}
	page := make([]byte, size)
	copy(page, body[:levels])
	src, dst := body[levels:], page[levels:]
	if inflateHadoop(src, dst) {
		return page, nil
	}
	if n, err := lz4.UncompressBlock(src, dst); err == nil && n == len(dst) {
		return page, nil
	}
	if _, err := io.ReadFull(lz4.NewReader(bytes.NewReader(src)), dst); err != nil {
		return nil, errors.New("a page is not LZ4")
	}
	return page, nil
}

// inflateHadoop reads runs of blocks. Each run starts with its inflated size, and each block with its own.
func inflateHadoop(src, dst []byte) bool {
	length := func() (n uint64) {
		if len(src) < 4 {
			return 1 << 32 // more than any page holds
		}
		n, src = uint64(binary.BigEndian.Uint32(src)), src[4:]
		return n
	}
	for len(src) > 0 {
		size := length()
		if size > uint64(len(dst)) {
			return false
		}
		for run := dst[:size]; len(run) > 0; {
			packed := length()
			if packed > uint64(len(src)) {
				return false
			}
			n, err := lz4.UncompressBlock(src[:packed], run)
			if err != nil {
				return false
			}
			src, run = src[packed:], run[n:]
		}
		dst = dst[size:]
	}
	return len(dst) == 0
}

// countingWriter keeps its first error.
type countingWriter struct {
	w   io.Writer
	n   int64
	err error
}

func (c *countingWriter) write(p []byte) {
	if c.err == nil {
		_, c.err = c.w.Write(p)
	}
	c.n += int64(len(p))
}

func (c *countingWriter) encode(v any) {
	data, err := thrift.Marshal(new(thrift.CompactProtocol), v)
	c.err = errors.Join(c.err, err)
	c.write(data)
}
