package collection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/cairn-search/cairn/index"
)

// Shard is one shard in memory: a part, and the log after it as far as it has been followed. Its
// index can be searched while it is followed.
type Shard struct {
	Number int
	Index  *index.Index
	// Version is the one that the shard was opened at, and Part is nil if that has none for it.
	Version int64
	Part    *Part
	// Refused says why Load passed over the serving version, if it did.
	Refused error

	cache    *Cache
	files    []*index.File // the part's
	releases []func() error

	mu    sync.Mutex
	state followState
}

// followState is how far a shard has followed the log. Its positions are replaced, and never changed.
type followState struct {
	pos        Positions // what the index holds
	confirmed  Positions // as much of that as a later read of the catalog has vouched for
	reachedEnd bool      // whether a Follow has ever got to the end of the log
	writes     int
}

func (s *Shard) followed() followState {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// OpenShard opens a shard as of a retained version, without later writes. Version 0 is the empty
// collection at the start of the log. A part that is damaged or missing in the store is index.ErrCorrupt.
func (c *Collection) OpenShard(ctx context.Context, cache *Cache, version int64, shard int) (*Shard, error) {
	s, err := c.openShard(ctx, cache, version, shard)
	if errors.Is(err, ErrDamagedCopy) {
		return c.openShard(ctx, cache, version, shard)
	}
	return s, err
}

func (c *Collection) openShard(ctx context.Context, cache *Cache, version int64, shard int) (*Shard, error) {
	cat, err := c.Retaining(ctx, version)
	if err == nil {
		err = cmp.Or(cat.CheckShard(shard), cat.Version(version).damage())
	}
	if err != nil {
		return nil, err
	}
	s := &Shard{Number: shard, Version: version, Part: cat.Version(version).Part(shard), cache: cache}
	s.state.pos = cat.Covered(s.Part).Widened(cat.LogPartitions())
	s.state.confirmed = s.state.pos
	var snapshot *index.Snapshot
	if s.Part != nil {
		snapshot, err = c.openPart(ctx, cat, s)
	}
	if err == nil {
		s.Index, err = cache.options.New(cat.Schema, snapshot)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Load opens a shard at the serving version and follows the log to its end. If that version is
// damaged it uses another, or the log alone, and sets Refused. The rows are the same either way.
func (c *Collection) Load(ctx context.Context, cache *Cache, shard int) (*Shard, error) {
	return c.load(ctx, cache, shard, func(s *Shard) error { return c.Follow(ctx, s) })
}

func (c *Collection) load(ctx context.Context, cache *Cache, shard int, follow func(*Shard) error) (*Shard, error) {
	for {
		cat, err := c.Refresh(ctx)
		if err != nil {
			return nil, err
		}
		s, err := c.openUndamaged(ctx, cache, cat, shard)
		if err == nil {
			if err = follow(s); err == nil {
				return s, nil
			}
			err = errors.Join(s.wrapLocalDiskError(err), s.Close())
		}
		overtaken := errors.Is(err, ErrCleaned) || errors.Is(err, ErrNoVersion)
		if !overtaken || c.Catalog().Revision == cat.Revision {
			return nil, err
		}
	}
}

func (c *Collection) openUndamaged(ctx context.Context, cache *Cache, cat *Catalog, shard int) (*Shard, error) {
	var refused error
	var tried []*Part
	for _, version := range cat.Fallbacks() {
		if err := cat.Version(version).damage(); err != nil {
			refused = errors.Join(refused, err)
			continue
		}
		part := cat.Version(version).Part(shard)
		if slices.ContainsFunc(tried, part.Same) || !cat.Covered(part).Covers(cat.Trimmed) {
			continue
		}
		tried = append(tried, part)
		s, err := c.OpenShard(ctx, cache, version, shard)
		if err == nil {
			s.Refused = refused
		}
		if !errors.Is(err, index.ErrCorrupt) {
			return s, err
		}
		refused = errors.Join(refused, err)
	}
	return nil, cmp.Or(refused, ErrCleaned)
}

// Fallbacks orders the versions to load from: the serving one, older ones, the log alone, and last
// any that a rollback turned down.
func (c *Catalog) Fallbacks() []int64 {
	order := []int64{0}
	for _, v := range c.Versions {
		if v.Number <= c.Serving {
			order = slices.Insert(order, 0, v.Number)
		} else {
			order = append(order, v.Number)
		}
	}
	return order
}

// Positions returns the place in the log that the index is complete up to. Read it before a search
// to know what the search reflects. The caller must not change it.
func (s *Shard) Positions() Positions { return s.followed().pos }

// Writes counts the rows and deletes that the log has added to the part.
func (s *Shard) Writes() int { return s.followed().writes }

// Damaged reports whether a read has found damage in the cached copy of the part, or the disk has failed under it.
// The shard then answers nothing more, and opening it again downloads a new copy.
func (s *Shard) Damaged() bool {
	if s.Index != nil {
		return s.Index.Damage() != nil
	}
	return slices.ContainsFunc(s.files, func(f *index.File) bool { return f.Damage() != nil })
}

// wrapLocalDiskError keeps an error that came of the local disk from being taken for damage in the store.
func (s *Shard) wrapLocalDiskError(err error) error {
	if err != nil && s.Damaged() {
		return fmt.Errorf("%w: %s", ErrDamagedCopy, err.Error())
	}
	return err
}

// Close unmaps the part and frees the tail. Nothing may be using the index.
func (s *Shard) Close() (err error) {
	if s.Index != nil {
		s.Index.Close()
	}
	for _, release := range slices.Backward(s.releases) {
		err = errors.Join(err, release())
	}
	return err
}
