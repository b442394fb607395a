package replica

import (
	"context"
	"errors"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// CheckIncarnation lets a request go on if it is meant for the incarnation that the worker holds.
//
// Names have no order, so when they differ, either the request or the worker is out of date, and only the store
// can say which. The request's existed before the request was sent. So if a later read of the store shows the
// worker's, the request's is gone. Otherwise the worker's is gone, and the request passes to its successor.
func (r *Replica) CheckIncarnation(ctx context.Context, w *Want) error {
	if w.Incarnations.Only(r.Incarnation) {
		return nil
	}
	wait, cancel := context.WithDeadline(ctx, w.Arrived.Add(w.loadWait()))
	defer cancel()
	err := r.confirm(wait, w.Arrived)
	switch {
	case ctx.Err() != nil, r.Dropped():
		return context.Canceled
	case err != nil:
		return r.unavailable("cannot read the store, to see whether collection %q was re-created: %v", r.Name, err)
	case w.Incarnations.Excludes(r.Incarnation):
		return protocol.RecreatedError(r.Name)
	}
	return nil
}

// confirm returns nil once a read of the store that began after a time has shown that r has not been dropped.
// Requests that arrive during one read share the next.
func (r *Replica) confirm(ctx context.Context, after time.Time) error {
	select {
	case r.confirming <- struct{}{}:
		defer func() { <-r.confirming }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if r.confirmed.After(after) {
		return nil
	}
	began := time.Now()
	_, err := r.source.Refresh(ctx)
	if errors.Is(err, collection.ErrNotFound) {
		r.drop()
	} else if err == nil {
		r.confirmed = began
	}
	return err
}

// Successor returns the replica that has the name of this one, which was dropped, if the name is in use again.
func (r *Replica) Successor(ctx context.Context, w *Want) (*Replica, error) {
	if err := r.awaitLoad(ctx, w, r.replaced); err != nil {
		return nil, err
	}
	switch next := r.set.Find(r.Name); {
	case next != nil:
		return next, nil
	case r.replaceErr != nil:
		return nil, r.unavailable("cannot open collection %q: %v", r.Name, r.replaceErr)
	}
	return nil, context.Cause(r.ctx)
}

// CatalogAnnounced has the follower read the catalog. Until it has, the news may be of a drop.
func (r *Replica) CatalogAnnounced() {
	r.mu.Lock()
	r.catalogNews = time.Now()
	r.mu.Unlock()
	signal(r.catalogChanged)
}
