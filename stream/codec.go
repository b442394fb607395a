package stream

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/s2"
	"github.com/segmentio/kafka-go/compress"
)

// maxDecodedBatch bounds the memory that one compressed batch can claim. It
// leaves room for the largest message that Cairn takes, and its framing.
const maxDecodedBatch = 257 << 20

var errBatchTooLarge = errors.New("it is over the limit of 256 MiB once decompressed")

func decompress(codec int64, data []byte, limit int) (out []byte, err error) {
	switch c := compress.Compression(codec); c {
	case compress.None:
		return data, nil
	case compress.Snappy:
		out, err = unsnappy(data, limit)
	case compress.Gzip, compress.Lz4, compress.Zstd:
		r := c.Codec().NewReader(bytes.NewReader(data))
		defer r.Close()
		out, err = readAtMost(r, 2*len(data), limit)
	default:
		return nil, fmt.Errorf("its compression codec %d is unknown", codec)
	}
	if err != nil && !errors.Is(err, errBatchTooLarge) {
		err = fmt.Errorf("its %s data is damaged: %w", compress.Compression(codec), err)
	}
	return out, err
}

// readAtMost is io.ReadAll with a first guess at the size, and a buffer that
// never outgrows limit.
func readAtMost(r io.Reader, guess, limit int) ([]byte, error) {
	out := make([]byte, 0, min(max(guess, 512), limit+1))
	for {
		n, err := r.Read(out[len(out):cap(out)])
		out = out[:len(out)+n]
		switch {
		case len(out) > limit:
			return nil, errBatchTooLarge
		case err == io.EOF:
			return out, nil
		case err != nil:
			return nil, err
		case len(out) == cap(out):
			size := 2 * len(out)
			if size > limit/2 {
				size = limit + 1
			}
			out = append(make([]byte, 0, size), out...)
		}
	}
}

// unsnappy reads one bare block, as librdkafka writes, or the framed blocks that
// Java writes. kafka-go's reader allocates whatever size a block declares.
func unsnappy(data []byte, limit int) ([]byte, error) {
	const frameMagic, frameHeader = "\x82SNAPPY\x00", 16
	blocks := [][]byte{data}
	if bytes.HasPrefix(data, []byte(frameMagic)) {
		c := cursor{rest: data}
		c.take(frameHeader)
		for blocks = nil; len(c.rest) > 0; {
			blocks = append(blocks, c.take(c.fixed(4)))
		}
		if c.short {
			return nil, io.ErrUnexpectedEOF
		}
	}
	var out []byte
	for _, block := range blocks {
		n, err := s2.DecodedLen(block)
		if err != nil {
			return nil, err
		}
		if n > limit-len(out) {
			return nil, errBatchTooLarge
		}
		out = slices.Grow(out, n)[:len(out)+n]
		if _, err := s2.Decode(out[len(out)-n:], block); err != nil {
			return nil, err
		}
	}
	return out, nil
}
