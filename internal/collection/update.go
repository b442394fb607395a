package collection

import (
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/objectstore"
)

// errUnchanged is how a change says that the catalog is already as it should be.
var errUnchanged = errors.New("unchanged")

const rememberedChanges = 32

// update applies change to a copy of the current catalog and swaps it in, starting over when it loses
// a race.
//
// A swap that seems to fail may have landed, as when the store's reply is lost. So each update puts a
// token in the catalog's Changes, and looks for it before trying again. The catalog keeps only the last
// rememberedChanges tokens. If that many other updates land before the next try, the token is gone and
// change runs on a catalog that already has its result, which it must tolerate.
func (c *Collection) update(ctx context.Context, change func(*Catalog) error) (*Catalog, error) {
	token := newToken()
	for retry := newRetrier(); ; {
		old, etag, err := c.read(ctx)
		if err == nil {
			if slices.Contains(old.Changes, token) {
				return old, nil
			}
			if old.Dropped {
				return nil, notFound(old.Name)
			}
			var cat *Catalog
			if cat, err = old.changed(change); errors.Is(err, errUnchanged) {
				return old, nil
			} else if err != nil {
				return nil, err
			}
			cat.Revision++
			cat.Changes = append(cat.Changes[max(0, len(cat.Changes)+1-rememberedChanges):], token)
			if err = writeCatalog(ctx, c.store, cat, etag); err == nil {
				c.remember(cat, "")
				return cat, nil
			}
		}
		if err := retry.wait(ctx, err); err != nil {
			return nil, err
		}
	}
}

// changed returns a copy of c after change. The copy shares each version's parts, which a change must replace
// and not alter.
func (c *Catalog) changed(change func(*Catalog) error) (*Catalog, error) {
	bare := *c
	bare.Versions = nil
	data, err := json.Marshal(&bare)
	if err != nil {
		return nil, err
	}
	cat := &Catalog{Versions: slices.Clone(c.Versions), format1: c.format1}
	if err := json.Unmarshal(data, cat); err != nil {
		return nil, err
	}
	return cat, change(cat)
}

// writeCatalog replaces the catalog that has etag, or creates one if etag is empty.
func writeCatalog(ctx context.Context, store objectstore.Store, cat *Catalog, etag string) error {
	data, err := cat.encode()
	if err != nil {
		return err
	}
	if etag == "" {
		return store.Create(ctx, catalogKey(cat.Name), data)
	}
	return store.Swap(ctx, catalogKey(cat.Name), data, etag)
}

// retrier rides out lost races and a few store errors. Longer outages are the caller's to wait for.
type retrier struct{ races, failures int }

const (
	// A lost race means that another writer made progress, so it is retried often and soon.
	maxRaces    = 100
	raceBackoff = 20 * time.Millisecond
	// The longest wait after a store error quadruples each time, up to lastFailureBackoff. All the
	// waits together take under a second.
	maxFailures        = 4
	lastFailureBackoff = 640 * time.Millisecond
)

func newRetrier() *retrier { return &retrier{races: maxRaces, failures: maxFailures} }

// wait pauses before another attempt, or returns the reason to give up.
func (r *retrier) wait(ctx context.Context, err error) error {
	backoff := raceBackoff
	switch {
	case errors.Is(err, ErrNotFound), errors.Is(err, objectstore.ErrNotFound),
		errors.Is(err, ErrSuperseded), errors.Is(err, section.ErrCorrupt), errors.Is(err, section.ErrNewer):
		return err
	case errors.Is(err, objectstore.ErrChanged), errors.Is(err, objectstore.ErrExists), errors.Is(err, ErrCleaned):
		r.races--
	default:
		r.failures--
		backoff = lastFailureBackoff >> (2 * max(r.failures, 0))
	}
	if r.races < 0 || r.failures < 0 {
		return err
	}
	pause.For(ctx, rand.N(backoff))
	return ctx.Err()
}

// retrying calls f until it succeeds or a retrier gives up.
func retrying(ctx context.Context, f func() error) error {
	for retry := newRetrier(); ; {
		err := f()
		if err == nil {
			return nil
		}
		if err := retry.wait(ctx, err); err != nil {
			return err
		}
	}
}
