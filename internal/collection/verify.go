package collection

import (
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
	steps := float64(len(cat.retainedStems()) + 1)
	report := &Report{Versions: len(cat.Versions), Problems: []string{}}
	seen := make(map[string]bool)
	for _, v := range slices.Backward(cat.Versions) {
		for _, p := range v.Parts {
			if key := cat.PartKey(&p); !seen[key] {
				seen[key] = true
				progress(fmt.Sprintf("snapshot %d", v.Number), float64(report.Parts)/steps)
				report.Parts++
				if err := report.recordDamage(c.VerifyPart(ctx, cache, v.Number, &p)); err != nil {
					return nil, err
				}
			}
		}
	}
	progress("segments", float64(report.Parts)/steps)
	for {
		failed := c.verifyLog(ctx, cat, report)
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
	cat := c.Catalog()
	snapshot, err := cache.fetch(ctx, c.store, cat, p)
	if err == nil {
		if info := snapshot.Info(); info.Schema != cat.Schema || info.Rows != p.Info.Rows {
			err = section.Corrupt("it is not the index that the catalog describes")
		}
		err = errors.Join(err, snapshot.Close())
	}
	if err != nil {
		return c.partError(ctx, version, cat.PartKey(p), err)
	}
	if p.Model != 0 {
		if _, err := c.model(ctx, p); err != nil {
			return c.partError(ctx, version, cat.modelKey(p), err)
		}
	}
	return nil
}

// verifyLog checks that the segments form a chain, that their rows and counts are sound, and that
// every part ends where a segment does.
func (c *Collection) verifyLog(ctx context.Context, cat *Catalog, report *Report) error {
	var mu sync.Mutex
	at := latest(cat.floor(), make(Positions, cat.LogPartitions()))
	report.Segments, report.Writes = 0, 0
	return c.walkAll(ctx, cat, slices.Clone(at), 0, func(s *segment) error {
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
