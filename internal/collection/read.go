package collection

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/cairn-search/cairn/internal/section"
)

// smallBytes is so few bytes that reading them in vain costs less than another request.
const smallBytes = 2 << 10

// readSegment reads the records of some shards from a segment. Nil means all.
func (c *Collection) readSegment(ctx context.Context, cat *Catalog, partition int, first int64, shards []int) (*segment, error) {
	if shards != nil && len(shards) < cat.Shards && !cat.format1 {
		s, err := c.readSections(ctx, cat, partition, first, shards)
		// All of the file says better what is wrong, and may just be of format 1.
		if !errors.Is(err, section.ErrCorrupt) {
			return s, err
		}
	}
	var data []byte
	err := retrying(ctx, func() (err error) {
		data, _, err = c.store.Get(ctx, cat.segmentKey(partition, first))
		return err
	})
	if err != nil {
		return nil, err
	}
	return cat.parseSegment(data, partition, first, shards)
}

// readSections reads a segment's front, and then the sections that are wanted.
func (c *Collection) readSections(ctx context.Context, cat *Catalog, partition int, first int64, shards []int) (_ *segment, err error) {
	s := &segment{key: cat.segmentKey(partition, first), records: map[int][]byte{}}
	length := directoryOffset + directorySize(cat.Shards) + smallBytes
	front, err := c.readRange(ctx, s.key, 0, uint64(length))
	switch {
	case err != nil:
		return nil, err
	case len(front) < length:
		return cat.parseSegment(front, partition, first, shards)
	case le.Uint32(front[len(segmentFormat.Magic):]) != segmentFormat.Version:
		return nil, section.ErrCorrupt
	}
	defer s.annotate(&err)
	if s.segmentHead, err = cat.decodeHead(front[headOffset:headOffset+headSizeWithEpoch], partition, first); err != nil {
		return nil, err
	}
	dir, err := cat.decodeDirectory(front[directoryOffset:])
	if err != nil {
		return nil, err
	}
	runs := slices.DeleteFunc(dir, func(e directoryEntry) bool { return !wanted(shards, int(e.Shard)) }).runs()
	data := make([][]byte, len(runs))
	if err := inParallel(len(runs), func(i int) (err error) {
		if start, end := runs[i].span(); end <= uint64(len(front)) {
			data[i] = front[start:end]
		} else {
			data[i], err = c.readRange(ctx, s.key, start, end-start)
		}
		return err
	}); err != nil {
		return nil, err
	}
	for i, run := range runs {
		for _, e := range run {
			start := e.Offset - run[0].Offset
			if start+e.Length > uint64(len(data[i])) || section.Checksum(0, data[i][start:][:e.Length]) != e.Checksum {
				return nil, section.ErrCorrupt
			}
			s.records[int(e.Shard)] = data[i][start:][:e.Length]
		}
	}
	return s, nil
}

// runs groups the entries that lie close enough to be fetched together.
func (d directory) runs() (runs []directory) {
	for len(d) > 0 {
		n := 1
		for n < len(d) && d[n].Offset <= d[n-1].Offset+d[n-1].Length+smallBytes {
			n++
		}
		runs, d = append(runs, d[:n]), d[n:]
	}
	return runs
}

func (d directory) span() (start, end uint64) {
	return d[0].Offset, d[len(d)-1].Offset + d[len(d)-1].Length
}

// readRange reads length bytes from offset, or as many as the object has there.
func (c *Collection) readRange(ctx context.Context, key string, offset, length uint64) ([]byte, error) {
	// The length is from a file, so it is not trusted with more memory than any segment is fetched ahead with.
	buf := bytes.NewBuffer(make([]byte, 0, min(length, maxReadAhead)+bytes.MinRead))
	err := retrying(ctx, func() error {
		r, err := c.store.GetRange(ctx, key, int64(offset), int64(length))
		if err != nil {
			return err
		}
		defer r.Close()
		buf.Reset()
		_, err = buf.ReadFrom(r)
		return err
	})
	return buf.Bytes(), err
}
