package collection

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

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
		if err := cat.Version(cat.Serving).damage(); err != nil {
			return fmt.Errorf("nothing is deleted until the serving version is repaired: %w", err)
		}
		now, oldest := c.now(), len(cat.Versions)-max(keep.Versions, 1)
		cat.retire(now, func(v Version) bool {
			return oldest > 0 && v.Number < cat.Versions[oldest].Number && v.Number != cat.Serving
		})
		cat.expire(keep.Grace, now)
		return nil
	})
	if err != nil {
		return 0, err
	}
	return deleteAll(ctx, c.store, slices.DeleteFunc(keys, cat.needs))
}

// NextClean returns when time alone gives Clean more to do, if it has run on this catalog. Zero means never.
func (c *Catalog) NextClean(keep Retention) time.Time {
	var times []time.Time
	for _, r := range c.Retired {
		times = append(times, r.At.Add(keep.Grace))
	}
	for _, claim := range c.Claims {
		times = append(times, claim.Renewed.Add(max(keep.Grace, claimLife)))
	}
	if c.damaged() { // a manifest can be put back at any time, and the catalog does not show it
		times = append(times, c.Created)
	}
	if len(times) == 0 {
		return time.Time{}
	}
	return slices.MinFunc(times, time.Time.Compare)
}

// CleanDropped deletes what dropped collections of this name have left behind.
func CleanDropped(ctx context.Context, store objectstore.Store, name string) error {
	keys, err := listData(ctx, store, name)
	if err != nil || len(keys) == 0 {
		return err
	}
	cat, _, err := readCatalog(ctx, store, name, new(Catalog), "")
	if err != nil {
		return err
	}
	if !cat.Dropped {
		keys = slices.DeleteFunc(keys, cat.inUse)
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
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallelRequests)
	for _, key := range keys {
		g.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return store.Delete(ctx, key)
		})
	}
	if err := g.Wait(); err != nil {
		return 0, err
	}
	return len(keys), nil
}

// retire takes some versions out, and starts the grace period of the files and the log that this leaves unneeded.
func (c *Catalog) retire(now time.Time, goes func(Version) bool) {
	before := c.Versions
	c.Versions = slices.DeleteFunc(slices.Clone(before), goes)
	var builds []string
	for _, v := range before {
		if c.Version(v.Number) != nil {
			continue
		}
		if v.Manifest != "" {
			builds = append(builds, buildOf(v.Manifest))
		}
		for i := range v.Parts {
			for _, o := range c.Objects(&v.Parts[i]) {
				if !c.retains(o.Key) {
					builds = append(builds, buildOf(o.Key))
				}
			}
		}
	}
	if floor := c.Floor(); len(builds) > 0 || !c.retiredLog().Covers(floor) {
		c.addRetired(Retired{At: now, Parts: builds, Floor: floor})
	}
}

// maxRetired bounds the catalog when builds are frequent, since each entry has a place in every partition.
const maxRetired = 8

// addRetired appends r. To make room it joins the two entries that are closest in time, so that the files of
// the earlier stay a little longer.
func (c *Catalog) addRetired(r Retired) {
	c.Retired = append(c.Retired, r)
	if len(c.Retired) > maxRetired {
		gap := func(i int) time.Duration { return c.Retired[i].At.Sub(c.Retired[i-1].At).Abs() }
		closest := 1
		for i := 2; i < len(c.Retired); i++ {
			if gap(i) < gap(closest) {
				closest = i
			}
		}
		earlier, later := c.Retired[closest-1], &c.Retired[closest]
		later.Parts, later.Floor = append(later.Parts, earlier.Parts...), latest(earlier.Floor, later.Floor)
		if earlier.At.After(later.At) { // builders' clocks differ
			later.At = earlier.At
		}
		c.Retired = slices.Delete(c.Retired, closest-1, closest)
	}
	for i := range c.Retired {
		slices.Sort(c.Retired[i].Parts)
		c.Retired[i].Parts = slices.Compact(c.Retired[i].Parts)
	}
}

// expire forgets what has had its grace period, and the claims of builders that have gone quiet.
func (c *Catalog) expire(grace time.Duration, now time.Time) {
	c.Retired = slices.DeleteFunc(c.Retired, func(r Retired) bool {
		due := now.Sub(r.At) >= grace
		if due {
			c.Trimmed = latest(c.Trimmed, r.Floor)
		}
		return due
	})
	c.Claims = slices.DeleteFunc(c.Claims, func(cl Claim) bool { return now.Sub(cl.Renewed) >= max(grace, claimLife) })
}

// needs reports whether anybody can need a key that was listed before c was read. Files of kinds that it does not
// know are left alone.
//
// While a retained version's manifest cannot be read, any part may be one of its own, so they all stay.
// Processes that read the manifest earlier still use that version, and may publish deltas on its files.
func (c *Catalog) needs(key string) bool {
	if ref, ok := c.segmentAt(key); ok {
		return ref.First >= c.Trimmed.At(ref.Partition).Offset
	}
	if !strings.HasPrefix(key, c.prefix(partsFolder)) && !strings.HasPrefix(key, c.prefix(manifestsFolder)) {
		return c.inUse(key)
	}
	inGrace := slices.ContainsFunc(c.Retired, func(r Retired) bool { return slices.Contains(r.Parts, buildOf(key)) })
	return inGrace || c.claim(buildOf(key)) != nil || c.damaged() || c.retains(key)
}

// inUse reports whether a key is of this incarnation, or of one that a claim is making: see Draft.PublishSuccessor.
// Any other is from one that has ended.
func (c *Catalog) inUse(key string) bool {
	id, _, _ := strings.Cut(strings.TrimPrefix(key, dataPrefix(c.Name)), "/")
	return id == c.ID || c.claim(id) != nil
}
