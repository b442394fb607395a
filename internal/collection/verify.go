package collection

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/section"
)

// Report is what Verify read, and what it found wrong.
type Report struct {
	Versions int   `json:"versions"`
	Parts    int   `json:"parts"`
	Segments int   `json:"segments"`
	Writes   int64 `json:"writes"` // rows and deletes in the segments
	// Problems name the damaged or missing files. It is empty for a sound collection.
	Problems []string `json:"problems"`
}

// Verify reads every retained part and every segment after the oldest from the store, never from the
// cache. Damage goes in the report; an error means that it could not find out. Progress, if not nil,
// is told what is being read and the share that is done.
func (c *Collection) Verify(ctx context.Context, cache *Cache, progress func(stage string, done float64)) (*Report, error) {
	cat, err := c.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	if progress == nil {
		progress = func(string, float64) {}
	}
	report := &Report{Versions: len(cat.Versions), Problems: []string{}}
	if err := c.verifyParts(ctx, cache, cat, report, progress); err != nil {
		return nil, err
	}
	for {
		failed := c.verifyLog(ctx, cache, cat, report)
		from := cat.floor()
		if cat, err = c.Refresh(ctx); err != nil {
			return nil, err
		}
		if from.Covers(cat.Trimmed) { // or else clean-up has run meanwhile
			return report, report.recordDamage(failed)
		}
		if !cat.floor().Covers(cat.Trimmed) {
			return report, report.recordDamage(section.Corrupt("a retained version needs segments that have been cleaned up"))
		}
	}
}

// verifyParts checks each part once, and reads each file from the store once.
func (c *Collection) verifyParts(ctx context.Context, cache *Cache, cat *Catalog, report *Report, progress func(string, float64)) error {
	steps := float64(cat.Shards*len(cat.Versions) + 1)
	for _, v := range cat.Versions {
		if v.Damage != nil {
			report.Problems = append(report.Problems, v.Damage.Error())
		}
	}
	// A shard's versions come one after another, so that the files which they share are still in the cache.
	for shard := range cat.Shards {
		sound, parts := map[string]bool{}, map[string]bool{}
		for i, v := range slices.Backward(cat.Versions) {
			p := v.Part(shard)
			if p == nil || parts[p.Build] {
				continue
			}
			parts[p.Build] = true
			report.Parts++
			progress(fmt.Sprintf("snapshot %d", v.Number), float64((shard+1)*len(cat.Versions)-1-i)/steps)
			if err := report.recordDamage(c.verifyPart(ctx, cache, v.Number, p, sound)); err != nil {
				return err
			}
		}
	}
	progress("segments", 1-1/steps)
	return nil
}

// recordDamage adds damage to the report, and returns any other error.
func (r *Report) recordDamage(err error) error {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		var rest error
		for _, err := range joined.Unwrap() {
			rest = errors.Join(rest, r.recordDamage(err))
		}
		return rest
	}
	if errors.Is(err, index.ErrCorrupt) || errors.Is(err, index.ErrNewerFormat) {
		r.Problems = append(r.Problems, err.Error())
	} else if !errors.Is(err, ErrNoVersion) { // which was retired meanwhile
		return err
	}
	return nil
}

// VerifyPart checks the store's copy of a version's part, and of its model.
func (c *Collection) VerifyPart(ctx context.Context, cache *Cache, version int64, p *Part) error {
	return c.verifyPart(ctx, cache, version, p, map[string]bool{})
}

// verifyPart passes over the keys in sound, and adds to it whether each of the others is.
func (c *Collection) verifyPart(ctx context.Context, cache *Cache, version int64, p *Part, sound map[string]bool) (failed error) {
	cat, whole := c.Catalog(), true
	check := func(key string, read func() error) {
		if _, checked := sound[key]; !checked {
			err := read()
			if err != nil {
				err = c.partError(ctx, version, key, err)
				failed = errors.Join(failed, err)
			}
			if errors.Is(err, ErrNoVersion) { // which says nothing about a file that another version may have
				whole = false
				return
			}
			sound[key] = err == nil
		}
		whole = whole && sound[key]
	}
	for _, f := range p.Files() {
		check(cat.fileKey(f, p.Shard), func() error {
			file, err := cache.fetch(ctx, c.store, cat, f, p.Shard)
			if err != nil {
				return err
			}
			return file.Close()
		})
	}
	if whole {
		s := &Shard{Number: p.Shard, Version: version, Part: p, cache: cache}
		_, err := c.openPart(ctx, cat, s)
		failed = errors.Join(err, s.Close())
	}
	if p.Model != 0 {
		check(cat.modelKey(p), func() error { _, err := c.model(ctx, p); return err })
	}
	return failed
}

// CheckPresent makes sure that the store has each file of a shard's part, at its size, without reading it,
// and a sound copy of its model. A cache can outlast a file, and a delta on a lost file would be of no use to
// anybody else. Nor would a delta replace a lost model.
func (c *Collection) CheckPresent(ctx context.Context, s *Shard) error {
	cat, files := c.Catalog(), s.Part.Files()
	if s.Part.Model != 0 {
		err := retrying(ctx, func() error { _, err := c.model(ctx, s.Part); return err })
		if err != nil {
			return c.partError(ctx, s.Version, cat.modelKey(s.Part), err)
		}
	}
	return inParallel(len(files), func(i int) error {
		key := cat.fileKey(files[i], s.Number)
		if err := checkSize(ctx, c.store, key, files[i]); err != nil {
			return c.partError(ctx, s.Version, key, err)
		}
		return nil
	})
}

// verifyLog checks that the segments form a chain, that their rows and counts are sound, and that
// every part ends where a segment does.
func (c *Collection) verifyLog(ctx context.Context, cache *Cache, cat *Catalog, report *Report) error {
	var mu sync.Mutex
	at := latest(cat.floor(), make(Positions, cat.LogPartitions()))
	report.Segments, report.Writes = 0, 0
	return c.walkAll(ctx, cache, cat, slices.Clone(at), 0, nil, func(s *segment) error {
		writes, err := cat.verifySegment(s, at[s.Partition])
		at[s.Partition] = s.End
		mu.Lock()
		defer mu.Unlock()
		report.Segments++
		report.Writes += writes
		return err
	})
}

func (c *Catalog) verifySegment(s *segment, from Position) (writes int64, err error) {
	for shard := range c.Shards {
		err := s.rows(shard, func(rows []index.Row) error {
			for _, r := range rows {
				if err := c.CheckRow(r); err != nil {
					return section.Corrupt("row %q: %v", r.ID, err)
				}
				if ShardOf(r.ID, c.Shards) != shard || r.Version.Stamp < from.Stamp {
					return section.Corrupt("row %q is in the wrong shard or out of order", r.ID)
				}
			}
			writes += int64(len(rows))
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	defer s.annotate(&err)
	if err := s.file.Verify(); err != nil {
		return 0, err
	}
	if err := c.verifyDirectory(s); err != nil {
		return 0, err
	}
	if s.End.Writes-from.Writes != writes || s.End.Stamp < from.Stamp || s.End.Rejected < from.Rejected {
		return 0, section.Corrupt("its counts do not follow from the segment before")
	}
	for _, v := range c.Versions {
		for _, p := range v.Parts {
			if end := p.Covers.At(int(s.Partition)).Offset; end > s.First && end < s.End.Offset {
				return 0, section.Corrupt("snapshot %d ends inside it", v.Number)
			}
		}
	}
	return writes, nil
}

// batchOf returns the records of a segment that was read for every shard.
func (c *Catalog) batchOf(s *segment) *Batch {
	whole := &Batch{shards: make([][]byte, c.Shards)}
	for shard, records := range s.records {
		whole.shards[shard], whole.size = records, whole.size+len(records)
	}
	return whole
}

// verifyDirectory checks that a reader of one shard would find the records that a reader of all does.
func (c *Catalog) verifyDirectory(s *segment) error {
	if s.file.Version > 1 && !bytes.Equal(s.file.Section(directorySection), newDirectory(c.Shards, []*Batch{c.batchOf(s)}).encode(c.Shards)) {
		return section.Corrupt("its directory does not match its sections")
	}
	return nil
}
