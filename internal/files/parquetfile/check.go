package parquetfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"

	"github.com/cairn-search/cairn/internal/files/input"
)

// checkPages walks a column chunk before parquet-go does. That library allocates what a page's
// header asks for, and answers a damaged LZ4 page by doubling its buffer until memory runs out.
func checkPages(file io.ReaderAt, size int64, chunk *format.ColumnMetaData) {
	if chunk.Codec == format.Lz4 {
		input.Fail(errors.New("the file has Parquet's deprecated LZ4 codec: save it with another, such as LZ4_RAW, Snappy or ZSTD"))
	}
	start := chunk.DataPageOffset
	if chunk.DictionaryPageOffset != 0 {
		start = chunk.DictionaryPageOffset
	}
	whole := input.Whole(file, size)
	whole.Slice(start, chunk.TotalCompressedSize) // for its check of the range
	section := io.NewSectionReader(file, start, chunk.TotalCompressedSize)
	in := bufio.NewReaderSize(nil, 512)
	decoder := thrift.NewDecoder(new(thrift.CompactProtocol).NewReader(in))
	var inflated []byte
	for at := int64(0); at < section.Size(); {
		rest := io.NewSectionReader(section, at, section.Size()-at)
		in.Reset(rest)
		var page format.PageHeader
		err := decoder.Decode(&page)
		read, _ := rest.Seek(0, io.SeekCurrent) // it cannot fail
		at += read - int64(in.Buffered())
		packed, unpacked := int64(page.CompressedPageSize), int64(page.UncompressedPageSize)
		if err == nil && (packed < 0 || packed > section.Size()-at || unpacked < 0 || unpacked > chunk.TotalUncompressedSize ||
			int64(max(page.DataPageHeader.V.NumValues, page.DataPageHeaderV2.V.NumValues)) > chunk.NumValues ||
			int64(page.DictionaryPageHeader.V.NumValues) > 8*unpacked) {
			err = errors.New("a page is larger than its column")
		}
		if v2 := page.DataPageHeaderV2.V; err == nil && chunk.Codec == format.Lz4Raw && (!v2.IsCompressed.Valid || v2.IsCompressed.V) {
			levels := int64(v2.RepetitionLevelsByteLength) + int64(v2.DefinitionLevelsByteLength) // which are never compressed
			inflated = slices.Grow(inflated, int(unpacked))
			_, err = lz4.UncompressBlock(whole.At(start+at+levels, packed-levels), inflated[:unpacked])
		}
		if err != nil {
			input.Fail(fmt.Errorf("column %.64q is damaged: %w", chunk.PathInSchema, input.CutOff(err)))
		}
		at += packed
	}
}
