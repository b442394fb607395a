package segment

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/objectstore"
)

const (
	// smallBytes is so few bytes that reading them in vain costs less than another request.
	smallBytes     = 2 << 10
	parallelRanges = 16
	// maxPrealloc bounds the memory that a length from a file is trusted with before the bytes arrive.
	maxPrealloc = 64 << 20
)

// Read fetches the records of some shards. Nil means all.
//
// It fetches only their sections if it can. If that goes wrong it fetches the whole object, which may just be of
// version 1, and otherwise says better what the matter is.
func (r Ref) Read(ctx context.Context, store objectstore.Store, shards []int) (*Segment, error) {
	if shards != nil && len(shards) < r.Shards {
		s, err := r.readSections(ctx, store, shards)
		if !errors.Is(err, section.ErrCorrupt) {
			return s, err
		}
	}
	data, _, err := store.Get(ctx, r.Key)
	if err != nil {
		return nil, err
	}
	return r.Parse(data, shards)
}

// ReadEnd fetches only the segment's head, unless that is damaged or of a newer format.
func (r Ref) ReadEnd(ctx context.Context, store objectstore.Store) (Position, error) {
	front, err := r.readRange(ctx, store, 0, headOffset+fullHeadSize)
	if err != nil {
		return Position{}, err
	}
	if end, err := r.ParseEnd(front); err == nil && versionOf(front) <= format.Version {
		return end, nil
	}
	s, err := r.Read(ctx, store, nil)
	if err != nil {
		return Position{}, err
	}
	return s.End, nil
}

func versionOf(front []byte) uint32 { return le.Uint32(front[len(format.Magic):]) }

// readSections reads a segment's front, and then the sections that are wanted.
func (r Ref) readSections(ctx context.Context, store objectstore.Store, shards []int) (_ *Segment, err error) {
	length := 2*headOffset + directorySize(r.Shards) + smallBytes
	front, err := r.readRange(ctx, store, 0, uint64(length))
	switch {
	case err != nil:
		return nil, err
	case len(front) < length:
		return r.Parse(front, shards)
	case versionOf(front) < 2 || versionOf(front) > format.Version:
		return nil, section.ErrCorrupt
	}
	defer r.annotate(&err)
	s := &Segment{Ref: r, Batch: Batch{Records: make([][]byte, r.Shards)}}
	if s.End, err = r.ParseEnd(front); err != nil {
		return nil, err
	}
	dir, err := r.parseDirectory(front, s.End)
	if err != nil {
		return nil, err
	}
	var g errgroup.Group
	g.SetLimit(parallelRanges)
	for dir = slices.DeleteFunc(dir, func(e directoryEntry) bool { return !wanted(shards, int(e.Shard)) }); len(dir) > 0; {
		n := 1 // the sections that lie close enough to be fetched together
		for n < len(dir) && dir[n].Offset <= dir[n-1].end()+smallBytes {
			n++
		}
		run := dir[:n]
		dir = dir[n:]
		g.Go(func() error { return s.readRun(ctx, store, front, run) })
	}
	return s, g.Wait()
}

// readRun fills in the records of some neighbouring sections, with one request unless the front has them.
func (s *Segment) readRun(ctx context.Context, store objectstore.Store, front []byte, run directory) (err error) {
	data, start := front, uint64(0)
	if end := run[len(run)-1].end(); end > uint64(len(front)) {
		start = run[0].Offset
		if data, err = s.readRange(ctx, store, start, end-start); err != nil {
			return err
		}
	}
	for _, e := range run {
		if e.end()-start > uint64(len(data)) || section.Checksum(0, data[e.Offset-start:e.end()-start]) != e.Checksum {
			return section.ErrCorrupt
		}
		s.Records[e.Shard] = data[e.Offset-start : e.end()-start]
	}
	return nil
}

// readRange reads up to length bytes from offset. A body that breaks off is only short: the caller's checks then fail,
// and it fetches the whole object, which the store retries.
func (r Ref) readRange(ctx context.Context, store objectstore.Store, offset, length uint64) ([]byte, error) {
	body, err := store.GetRange(ctx, r.Key, int64(offset), int64(length))
	if err != nil {
		return nil, err
	}
	defer body.Close()
	buf := bytes.NewBuffer(make([]byte, 0, min(length, maxPrealloc)+bytes.MinRead))
	_, _ = buf.ReadFrom(body)
	return buf.Bytes(), nil
}
