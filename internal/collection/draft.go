package collection

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection/diskcache"
)

// Draft is the next version in the making. Parts are staged on local disk, and then uploaded and
// published together. Renew may run beside the other methods, which must not overlap each other.
type Draft struct {
	c     *Collection
	cache *Cache
	base  *Catalog // as it was when the draft began
	parts []stagedPart
	// backlog is read by the first call that needs it, and stays nil if it would not help.
	backlog     *backlog
	readBacklog bool

	mu    sync.Mutex
	claim Claim
}

type stagedPart struct {
	Part
	file  *diskcache.Partial // nil for a part that only comes to cover more of the log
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

// Memory returns the bound that the draft's shards are loaded under, for their builds to share.
func (d *Draft) Memory() *index.Memory { return d.cache.options.Memory }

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
		if claim := cat.claim(mine.Build); claim != nil { // or else Publish makes it again
			claim.Renewed = d.c.now()
		}
		return nil
	})
	return err
}

// Load is [Collection.Load] for one of the draft's shards. With several shards the log is fetched once for
// them all, and each is loaded as far as it went then.
func (d *Draft) Load(ctx context.Context, shard int) (*Shard, error) {
	if err := d.ensureBacklog(ctx); err != nil {
		return nil, err
	}
	return d.c.load(ctx, d.cache, shard, func(s *Shard) error {
		if d.backlog == nil || !s.Positions().Covers(d.backlog.from) {
			return d.c.Follow(ctx, s)
		}
		return d.backlog.replay(ctx, s)
	})
}

func (d *Draft) ensureBacklog(ctx context.Context) (err error) {
	if !d.readBacklog && len(d.Shards()) > 1 {
		d.backlog, err = d.c.readBacklog(ctx, d.cache, d.Shards())
		d.readBacklog = err == nil
	}
	return err
}

// KeepIfUnchanged is Keep for a shard that it can tell has no new writes without loading it. It reports whether it could.
func (d *Draft) KeepIfUnchanged(ctx context.Context, shard int) (bool, error) {
	if err := d.ensureBacklog(ctx); err != nil || d.backlog == nil {
		return false, err
	}
	part := d.c.Catalog().ServingPart(shard)
	if part == nil || !part.Covers.Covers(d.backlog.from) || d.backlog.hasWrites(shard, part.Covers) {
		return false, nil
	}
	d.keep(part, latest(part.Covers, d.backlog.to))
	return true, nil
}

// Stage makes a new part from a shard that Load returned, by calling write. That returns how many of the old
// part's files go before the one that it wrote. It may forget deletes whose stamps are before forgetBefore:
// they have all been in the log for keepDeletes or longer.
func (d *Draft) Stage(s *Shard, keepDeletes time.Duration, write func(w io.Writer, forgetBefore int64) (kept int, err error)) (err error) {
	p := stagedPart{Part: Part{Shard: s.Number, Covers: s.followed().confirmed}}
	var forgetBefore int64
	p.Mark, forgetBefore = expireDeletes(s.Part, p.Covers, d.c.now(), keepDeletes)
	d.cache.Evict(d.c.Catalog().obsolete, s.Part.size())
	if p.file, err = d.cache.NewPartial(); err != nil {
		return err
	}
	sum := xxhash.New()
	w := bufio.NewWriterSize(io.MultiWriter(p.file, sum), 256<<10)
	kept, err := write(w, forgetBefore)
	if err = cmp.Or(err, w.Flush()); err == nil {
		if kept > 0 {
			p.Earlier = s.Part.Files()[:kept]
		}
		p.Checksum, p.Created = sum.Sum64(), d.c.now()
		err = p.describe(d.cache, s.files[:kept])
	}
	if err = s.wrapLocalDiskError(cmp.Or(s.Index.CheckFiles(), err)); err != nil {
		p.file.Discard()
		return err
	}
	d.parts = append(d.parts, p)
	return nil
}

// describe opens the part as a reader will, so that one that cannot be read is never published.
func (p *stagedPart) describe(cache *Cache, earlier []*index.File) (err error) {
	if p.Size, err = p.file.Seek(0, io.SeekEnd); err != nil {
		return err
	}
	var joined *index.Snapshot
	file, err := index.OpenFile(p.file.Name())
	if err == nil {
		defer file.Close()
		joined, err = cache.options.Join(append(slices.Clip(earlier), file)...)
	}
	if err != nil {
		return fmt.Errorf("the new part of shard %d cannot be read back: %w", p.Shard, err)
	}
	p.Info = joined.Info()
	if model := joined.Model(); model != nil {
		p.Model = model.ID()
		if len(earlier) == 0 {
			p.model, err = model.MarshalBinary()
		}
	}
	return errors.Join(err, joined.Close())
}

// Keep notes that the log has nothing new for a shard, so that its part covers more of the log.
func (d *Draft) Keep(s *Shard) {
	if s.Part != nil && s.Writes() == 0 {
		d.keep(s.Part, s.followed().confirmed)
	}
}

func (d *Draft) keep(part *Part, covers Positions) {
	p := stagedPart{Part: *part}
	p.Covers = covers
	d.parts = append(d.parts, p)
}

// Close deletes the staged files and gives up the claim, if Publish has not. It works after ctx has
// ended. A claim that it fails to give up lapses by itself.
func (d *Draft) Close(ctx context.Context) {
	for _, p := range d.parts {
		if p.file != nil {
			p.file.Discard()
		}
	}
	if d.backlog != nil {
		d.backlog.file.Discard()
	}
	d.cache.Evict(d.c.Catalog().obsolete, 0)
	if d.c.Catalog().claim(d.claim.Build) == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), RenewEvery)
	defer cancel()
	_ = d.c.edit(ctx, func(cat *Catalog) { cat.removeClaim(d.claim.Build) })
}
