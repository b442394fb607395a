package collection

import (
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/cairn-search/cairn/objectstore"
)

// Retention says how long things stay in the store.
type Retention struct {
	// Versions is how many of the newest versions are retained, at least one. The serving one always is.
	Versions int
	// Grace is how long a file stays after it leaves the catalog, for readers that are still on their way to it.
	Grace time.Duration
}

// Clean retires old versions and deletes files that have been unneeded for the grace period. It
// returns how many it deleted. It is safe beside anything else, itself included.
func (c *Collection) Clean(ctx context.Context, keep Retention) (int, error) {
	// The listing must come before the read of the catalog. A builder claims a part and then uploads
	// it, so any part that is listed was claimed in time for the catalog to show it. The other way round,
	// a builder could claim and upload between the two, and its part would be taken for garbage.
	keys, err := listData(ctx, c.store, c.Catalog().Name)
	if err != nil {
		return 0, err
	}
	cat, err := c.update(ctx, func(cat *Catalog) error {
		now := c.now()
		retired, expired := cat.retire(keep.Versions, now), cat.expire(keep.Grace, now)
		if !retired && !expired {
			return errUnchanged
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return deleteAll(ctx, c.store, cat.garbage(keys))
}

// CleanDropped deletes what dropped collections of this name have left behind.
func CleanDropped(ctx context.Context, store objectstore.Store, name string) error {
	keys, err := listData(ctx, store, name)
	if err != nil || len(keys) == 0 {
		return err
	}
	cat, _, err := readCatalog(ctx, store, name)
	if err != nil {
		return err
	}
	if !cat.Dropped {
		keys = slices.DeleteFunc(keys, func(key string) bool { return strings.HasPrefix(key, cat.prefix()) })
	}
	_, err = deleteAll(ctx, store, keys)
	return err
}

func listData(ctx context.Context, store objectstore.Store, name string) (keys []string, _ error) {
	for info, err := range store.List(ctx, dataPrefix(name), "") {
		if err != nil {
			return nil, err
		}
		keys = append(keys, info.Key)
	}
	return keys, nil
}

func deleteAll(ctx context.Context, store objectstore.Store, keys []string) (int, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	err := inParallel(len(keys), func(i int) error {
		if ctx.Err() == nil {
			if err := store.Delete(ctx, keys[i]); err != nil {
				stop(err)
			}
		}
		return nil
	})
	if err = errors.Join(err, context.Cause(ctx)); err != nil {
		return 0, err
	}
	return len(keys), nil
}

// retainedStems returns the parts that retained versions use.
func (c *Catalog) retainedStems() map[string]bool {
	stems := make(map[string]bool)
	for _, v := range c.Versions {
		for _, p := range v.Parts {
			stems[c.partStem(p.Build, p.Shard)] = true
		}
	}
	return stems
}

// retire takes old versions out, and starts the grace period of what that leaves unneeded.
func (c *Catalog) retire(keep int, now time.Time) bool {
	count, unneeded := len(c.Versions), c.retainedStems()
	if surplus := count - max(keep, 1); surplus > 0 {
		oldest := c.Versions[surplus].Number
		c.Versions = slices.DeleteFunc(c.Versions, func(v Version) bool { return v.Number < oldest && v.Number != c.Serving })
	}
	for stem := range c.retainedStems() {
		delete(unneeded, stem)
	}
	floor, pending := c.floor(), c.Trimmed
	for _, r := range c.Retired {
		pending = latest(pending, r.Floor)
	}
	if len(unneeded) == 0 && pending.Covers(floor) {
		return len(c.Versions) < count
	}
	c.Retired = append(c.Retired, Retired{At: now, Parts: slices.Sorted(maps.Keys(unneeded)), Floor: floor})
	return true
}

// expire forgets what has had its grace period, and the claims of builders that have gone quiet.
func (c *Catalog) expire(grace time.Duration, now time.Time) bool {
	count := len(c.Retired) + len(c.Claims)
	c.Retired = slices.DeleteFunc(c.Retired, func(r Retired) bool {
		due := now.Sub(r.At) >= grace
		if due {
			c.Trimmed = latest(c.Trimmed, r.Floor)
		}
		return due
	})
	c.Claims = slices.DeleteFunc(c.Claims, func(cl Claim) bool { return now.Sub(cl.Renewed) >= max(grace, claimLife) })
	return len(c.Retired)+len(c.Claims) < count
}

// garbage picks what nobody can need from keys that were listed before c was read. Files of kinds
// that it does not know are left alone.
func (c *Catalog) garbage(keys []string) []string {
	needed := c.retainedStems()
	for _, r := range c.Retired {
		for _, stem := range r.Parts {
			needed[stem] = true
		}
	}
	for _, claim := range c.Claims {
		for _, shard := range claim.Shards {
			needed[c.partStem(claim.Build, shard)] = true
		}
	}
	return slices.DeleteFunc(keys, func(key string) bool {
		if partition, first, ok := c.parseSegmentKey(key); ok {
			return first >= c.Trimmed.At(partition).Offset
		}
		if strings.HasPrefix(key, c.partPrefix()) {
			return needed[strings.TrimSuffix(key, path.Ext(key))]
		}
		return strings.HasPrefix(key, c.prefix()) // or else it is from a dropped incarnation
	})
}
