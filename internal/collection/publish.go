package collection

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/objectstore"
)

// Draft is the next version in the making. Parts are staged on local disk, and then uploaded and
// published together. Renew may run beside the other methods, which must not overlap each other.
type Draft struct {
	c     *Collection
	cache *Cache
	base  *Catalog // as it was when the draft began
	parts []stagedPart

	mu    sync.Mutex
	claim Claim
}

type stagedPart struct {
	Part
	file  *partial // nil for a part that only comes to cover more of the log
	model []byte
}

// NewDraft starts a version in which these shards change, and claims them. A claim keeps no other
// builder out, but unless urgent is set the draft leaves out shards that a running build has claimed,
// and fails with ErrSuperseded if that is all of them.
func (c *Collection) NewDraft(ctx context.Context, cache *Cache, shards []int, urgent bool) (*Draft, error) {
	d := &Draft{c: c, cache: cache, claim: Claim{Build: newToken(), Urgent: urgent}}
	var err error
	d.base, err = c.update(ctx, func(cat *Catalog) error {
		cat.removeClaim(d.claim.Build)
		d.claim.Shards = slices.DeleteFunc(slices.Clone(shards), func(shard int) bool { return !urgent && cat.Building(shard, c.now()) })
		if len(d.claim.Shards) == 0 {
			return ErrSuperseded
		}
		d.claim.Renewed = c.now()
		cat.Claims = append(cat.Claims, d.claim)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return d, nil
}

// Shards returns the shards that the draft claimed.
func (d *Draft) Shards() []int { return d.claim.Shards }

// Renew keeps the claim alive. It returns ErrSuperseded when the work is no longer worth finishing:
// there was a rollback, or an urgent build has claimed the same shards as this one, which is not urgent.
func (d *Draft) Renew(ctx context.Context) error {
	d.mu.Lock()
	mine := d.claim
	d.mu.Unlock()
	_, err := d.c.update(ctx, func(cat *Catalog) error {
		replaces := func(other Claim) bool {
			return other.Urgent && other.Running(d.c.now()) &&
				!slices.ContainsFunc(mine.Shards, func(shard int) bool { return !slices.Contains(other.Shards, shard) })
		}
		if cat.RolledBackSince(d.base) || !mine.Urgent && slices.ContainsFunc(cat.Claims, replaces) {
			return ErrSuperseded
		}
		claim := cat.claim(mine.Build)
		if claim == nil {
			return errUnchanged // Publish finds out
		}
		claim.Renewed = d.c.now()
		return nil
	})
	return err
}

// Stage makes a new part from a shard that Load returned, by calling write. That may forget deletes
// whose stamps are before forgetBefore: they have all been in the log for keepDeletes or longer.
func (d *Draft) Stage(s *Shard, keepDeletes time.Duration, write func(w io.Writer, forgetBefore int64) error) (err error) {
	p := stagedPart{Part: Part{Shard: s.Number, Covers: s.confirmedPositions()}}
	var forgetBefore int64
	p.Mark, forgetBefore = expireDeletes(s.Part, p.Covers, d.c.now(), keepDeletes)
	var expected int64
	if s.Part != nil {
		expected = s.Part.Size
	}
	d.cache.evict(d.c.Catalog(), expected)
	if p.file, err = d.cache.newPartial(); err != nil {
		return err
	}
	sum := xxhash.New()
	w := bufio.NewWriterSize(io.MultiWriter(p.file, sum), copyBytes)
	if err = write(w, forgetBefore); err == nil {
		err = w.Flush()
	}
	if err == nil {
		p.Checksum, p.Created = sum.Sum64(), d.c.now()
		err = p.describe()
	}
	if err != nil {
		p.file.discard()
		return err
	}
	d.parts = append(d.parts, p)
	return nil
}

// describe opens the file as a reader will, so that a part that cannot be read is never published.
func (p *stagedPart) describe() (err error) {
	if p.Size, err = p.file.Seek(0, io.SeekEnd); err != nil {
		return err
	}
	snapshot, err := index.Open(p.file.Name())
	if err != nil {
		return fmt.Errorf("the new part of shard %d cannot be read back: %w", p.Shard, err)
	}
	p.Info = snapshot.Info()
	if model := snapshot.Model(); model != nil {
		p.Model = model.ID()
		p.model, err = model.MarshalBinary()
	}
	return errors.Join(err, snapshot.Close())
}

// expireDeletes returns a new part's mark, and the stamp before which the part may forget deletes.
// Zero means that it may forget none.
//
// A delete must be remembered for keep, so that an older write that comes late cannot revive its row.
// Its stamp does not say how long it has been remembered: stamps come from producers, and in a backfill
// they are years old on arrival. So each part carries a mark, which says where the log stood at a time
// on a builder's clock. Once the mark is keep old, so is every delete before it in the log.
//
// Say that keep is a week, and the mark is from 1 March at offset 500. Builds before 8 March pass that
// mark on and forget nothing. The first one after may forget the deletes before offset 500, and sets a
// new mark.
//
// A build picks deletes by stamp and not by offset, so the result must be no higher than the stamp of
// any delete after the mark. Stamps never fall within a partition, so each partition that has had
// writes since lowers the result to the stamp that it had at the mark.
func expireDeletes(base *Part, covers Positions, now time.Time, keep time.Duration) (mark Mark, forgetBefore int64) {
	if base == nil {
		return Mark{now, covers}, 0
	}
	if now.Sub(base.Mark.At) < keep {
		return base.Mark, 0
	}
	forgetBefore = min(now.Add(-keep).UnixMilli(), base.Mark.Log.Total().Stamp+1)
	for p, pos := range covers {
		if then := base.Mark.Log.At(p); pos.Writes > then.Writes {
			forgetBefore = min(forgetBefore, then.Stamp)
		}
	}
	return Mark{now, covers}, forgetBefore
}

// Keep notes that the log has nothing new for a shard, so that its part covers more of the log.
func (d *Draft) Keep(s *Shard) {
	if s.Part != nil && s.Writes() == 0 {
		p := stagedPart{Part: *s.Part}
		p.Covers = s.confirmedPositions()
		d.parts = append(d.parts, p)
	}
}

func (s *Shard) confirmedPositions() Positions {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.confirmed
}

// Publish uploads the staged parts and makes them the serving version, which it returns. Other shards
// keep their parts. If nothing new was staged there is no new version. A part gives way to one that
// another builder has published from as much of the log, and if all do the error is ErrSuperseded.
// After a store error Publish can be called again.
func (d *Draft) Publish(ctx context.Context) (*Version, error) {
	build, err := d.ensureClaim(ctx)
	if err != nil {
		return nil, err
	}
	for i := range d.parts {
		if p := &d.parts[i]; p.file != nil {
			p.Build = build
			if err := d.upload(ctx, p); err != nil {
				return nil, err
			}
		}
	}
	cat, err := d.c.update(ctx, func(cat *Catalog) error {
		// Without its claim, clean-up may have deleted any of the uploads.
		if !cat.removeClaim(build) || cat.RolledBackSince(d.base) {
			return ErrSuperseded
		}
		return d.merge(cat)
	})
	if err != nil {
		return nil, err
	}
	for i := range d.parts {
		if p := &d.parts[i]; p.file != nil && p.Same(cat.ServingPart(p.Shard)) {
			p.file.keep(cachedName(cat, &p.Part))
		}
	}
	return cat.Version(cat.Serving), nil
}

// ensureClaim returns the name to upload under. A claim that lapsed during the build is made again under a new one.
func (d *Draft) ensureClaim(ctx context.Context) (string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fresh := d.claim
	fresh.Build = newToken()
	cat, err := d.c.update(ctx, func(cat *Catalog) error {
		if cat.claim(d.claim.Build) != nil || cat.claim(fresh.Build) != nil {
			return errUnchanged
		}
		fresh.Renewed = d.c.now()
		cat.Claims = append(cat.Claims, fresh)
		return nil
	})
	if err == nil && cat.claim(fresh.Build) != nil {
		d.claim.Build = fresh.Build
	}
	return d.claim.Build, err
}

func (d *Draft) upload(ctx context.Context, p *stagedPart) error {
	store := d.c.store
	err := retrying(ctx, func() error { return store.Upload(ctx, d.base.PartKey(&p.Part), p.file.Name()) })
	if err != nil || p.model == nil {
		return err
	}
	return retrying(ctx, func() error {
		if err := store.Create(ctx, d.base.modelKey(&p.Part), p.model); !errors.Is(err, objectstore.ErrExists) {
			return err
		}
		return nil // an earlier try landed
	})
}

// merge puts the draft's parts into cat. A part never covers less than the one that it replaces, so
// the log that clean-up kept for the old one is enough for the new one.
func (d *Draft) merge(cat *Catalog) error {
	var staged, won []Part
	for _, p := range d.parts {
		serving := cat.ServingPart(p.Shard)
		coversServing, coveredByServing := p.Covers.Covers(cat.Covered(serving)), cat.Covered(serving).Covers(p.Covers)
		if p.file == nil {
			if coversServing && p.Same(serving) {
				serving.Covers = p.Covers
			}
			continue
		}
		staged = append(staged, p.Part)
		if coversServing && (!coveredByServing || serving.Same(d.base.ServingPart(p.Shard))) {
			won = append(won, p.Part)
		}
	}
	if len(won) == 0 {
		if len(staged) > 0 {
			return ErrSuperseded
		}
		return nil
	}
	next := Version{Number: 1, Created: d.c.now()}
	if n := len(cat.Versions); n > 0 {
		next.Number = cat.Versions[n-1].Number + 1 // the newest is always retained
	}
	for shard := range cat.Shards {
		if i := slices.IndexFunc(won, func(p Part) bool { return p.Shard == shard }); i >= 0 {
			next.Parts = append(next.Parts, won[i])
		} else if p := cat.ServingPart(shard); p != nil {
			next.Parts = append(next.Parts, *p)
		}
	}
	cat.Versions, cat.Serving, cat.RolledBack = append(cat.Versions, next), next.Number, time.Time{}
	return nil
}

// Close deletes the staged files and gives up the claim, if Publish has not. It works after ctx has
// ended. A claim that it fails to give up lapses by itself.
func (d *Draft) Close(ctx context.Context) {
	for _, p := range d.parts {
		if p.file != nil {
			p.file.discard()
		}
	}
	d.cache.evict(d.c.Catalog(), 0)
	if d.c.Catalog().claim(d.claim.Build) == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), RenewEvery)
	defer cancel()
	_, _ = d.c.update(ctx, func(cat *Catalog) error {
		if !cat.removeClaim(d.claim.Build) {
			return errUnchanged
		}
		return nil
	})
}
