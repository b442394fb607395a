package collection

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/retry"
	"github.com/cairn-search/cairn/objectstore"
)

const rememberedChanges = 32

// update applies change to a copy of the current catalog and swaps it in, starting over when it loses a race. It
// writes nothing if the copy comes out the same, unless the catalog is stored in an older format.
//
// A swap that seems to fail may have landed, as when the store's reply is lost. So each update puts a
// token in the catalog's Changes, and looks for it before trying again. The catalog keeps only the last
// rememberedChanges tokens. If that many other updates land before the next try, the token is gone and
// change runs on a catalog that already has its result, which it must tolerate.
func (c *Collection) update(ctx context.Context, change func(*Catalog) error) (cat *Catalog, err error) {
	token := newToken()
	err = retryRaces(ctx, objectstore.ErrChanged, func() error {
		old, etag, err := c.read(ctx)
		if cat = old; err != nil || slices.Contains(old.Changes, token) {
			return err
		}
		if old.Dropped {
			return notFound(old.Name)
		}
		if cat, err = old.changed(change); err != nil || cat == old {
			return err
		}
		cat.Revision++
		cat.Changes = append(cat.Changes[max(0, len(cat.Changes)+1-rememberedChanges):], token)
		if err = writeCatalog(ctx, c.store, cat, etag); err == nil {
			c.remember(cat, "")
		}
		return err
	})
	return cat, err
}

// edit is update for a change that cannot fail.
func (c *Collection) edit(ctx context.Context, change func(*Catalog)) error {
	_, err := c.update(ctx, func(cat *Catalog) error {
		change(cat)
		return nil
	})
	return err
}

// changed returns a copy of c after change, or c itself if there is nothing to write. The copy shares each version's
// parts, which a change must replace and not alter.
func (c *Catalog) changed(change func(*Catalog) error) (*Catalog, error) {
	cat := new(Catalog)
	before, err := json.Marshal(c.stored())
	if err == nil {
		err = json.Unmarshal(before, cat)
	}
	if err == nil {
		cat.Versions = slices.Clone(c.Versions)
		err = change(cat)
	}
	if err != nil {
		return nil, err
	}
	after, err := json.Marshal(cat.stored())
	if bytes.Equal(before, after) && !c.olderFormat {
		return c, nil
	}
	return cat, err
}

// writeCatalog replaces the catalog that has etag, or creates one if etag is empty. ErrChanged means that the stored
// catalog has moved on. That may be by this very write, which the caller finds out by reading it.
func writeCatalog(ctx context.Context, store objectstore.Store, cat *Catalog, etag string) error {
	data, err := seal(catalogKind, cat.stored())
	if err != nil {
		return err
	}
	key := catalogKey(cat.Name)
	if etag == "" {
		err = store.Create(ctx, key, data)
	} else {
		err = store.Swap(ctx, key, data, etag)
	}
	if err != nil && !errors.Is(err, objectstore.ErrChanged) {
		if _, now, unread := store.Get(ctx, key); unread == nil && now != etag {
			return fmt.Errorf("%w, after: %v", objectstore.ErrChanged, err)
		}
	}
	return err
}

// retryRaces calls try again while it fails with lost, and soon, since that means that another writer made progress.
//
// Nothing else is retried here. The store rides out brief failures, and the workers' own loops wait out long ones.
func retryRaces(ctx context.Context, lost error, try func() error) error {
	const patience = 30 * time.Second
	policy := retry.Policy{First: 5 * time.Millisecond, Longest: 50 * time.Millisecond}
	return policy.Do(ctx, retry.For(patience, func(err error) bool { return errors.Is(err, lost) }), try)
}
