package collection

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/index"
)

// CheckCopy says why the local file at path is not a sound copy of f, if it is not.
func (f LostFile) CheckCopy(path string) error { return f.copyFrom(path, io.Discard) }

func (f LostFile) copyFrom(path string, to io.Writer) error {
	from, err := os.Open(path)
	if err != nil {
		return err
	}
	defer from.Close()
	sum := xxhash.New()
	size, err := io.Copy(io.MultiWriter(to, sum), from)
	if err == nil && (size != f.file.Size || sum.Sum64() != f.file.Checksum) {
		return fmt.Errorf("%s does not match the catalog's checksum", path)
	}
	return err
}

// Restore puts a lost file back: a part's from the copy at path, and a model from the store's copy of its part.
// The bytes are those that the key always had, so it does not matter who else is doing the same.
func (c *Collection) Restore(ctx context.Context, cache *Cache, f LostFile, path string) error {
	// The upload is from a file of our own, since a worker may delete or replace the one that was checked.
	local, err := cache.newPartial()
	if err != nil {
		return err
	}
	defer local.discard()
	if f.Model {
		err = c.copyModel(ctx, cache, f, local)
	} else {
		err = f.copyFrom(path, local)
	}
	if err != nil {
		return err
	}
	return retrying(ctx, func() error { return c.store.Upload(ctx, f.Key, local.Name()) })
}

func (c *Collection) copyModel(ctx context.Context, cache *Cache, f LostFile, to io.Writer) (err error) {
	file, release, err := cache.open(ctx, c.store, c.Catalog(), f.file, f.part.Shard)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, release()) }()
	whole, err := index.Join(file)
	if err != nil {
		return err
	}
	defer whole.Close()
	if whole.Model() == nil || whole.Model().ID() != f.part.Model {
		return errWrongFile
	}
	data, err := whole.Model().MarshalBinary()
	if err == nil {
		_, err = to.Write(data)
	}
	return err
}

// Replay gives a shard rows that the log no longer has: a batch that runs from where the shard stands in a
// partition to end. The caller vouches for them.
func (c *Collection) Replay(s *Shard, partition int, end Position, b *Batch) error {
	seg := c.Catalog().segmentOf(partition, s.Positions().At(partition).Offset, end, b)
	if err := apply(seg, []*Shard{s}); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.confirmed = s.pos
	return nil
}

// Reissue serves the serving version's parts under a new number, and retires every version that is spoilt by
// what is still lost. It returns ErrSuperseded if the serving one is.
//
// The new number costs one manifest, and does three things. Workers that have refused the version try again at
// once. A spoilt version can go even if it was the newest. And the log before a first version is no longer needed.
func (c *Collection) Reissue(ctx context.Context, lost Damage) error {
	claim := Claim{Build: newToken()} // of no shard: it only shields the manifest
	_, err := c.update(ctx, func(cat *Catalog) error {
		cat.removeClaim(claim.Build)
		claim.Renewed = c.now()
		cat.Claims = append(cat.Claims, claim)
		return nil
	})
	if err != nil {
		return err
	}
	_, err = c.update(ctx, func(cat *Catalog) error {
		if !cat.removeClaim(claim.Build) || cat.Serving == 0 || lost.Spoils(cat, cat.Serving) {
			return ErrSuperseded
		}
		// This is not a build, so it ends neither the hold after a rollback nor format 1.
		serving, rolledBack, format1 := *cat.Version(cat.Serving), cat.RolledBack, cat.format1
		v := cat.addVersion(c.now())
		v.Parts, v.optional = serving.Parts, serving.optional
		cat.RolledBack, cat.format1 = rolledBack, format1
		if !format1 {
			if err := c.writeManifest(ctx, cat, v, claim.Build); err != nil {
				return err
			}
		}
		cat.retireSpoilt(lost, c.now())
		return nil
	})
	return err
}

func (c *Catalog) retireSpoilt(lost Damage, now time.Time) {
	var spoilt []int64
	for _, v := range c.Versions {
		if lost.Spoils(c, v.Number) {
			spoilt = append(spoilt, v.Number)
		}
	}
	c.retireIf(now, func(v Version) bool { return slices.Contains(spoilt, v.Number) })
}
