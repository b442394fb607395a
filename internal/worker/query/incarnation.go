package query

import (
	"context"
	"errors"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// named returns the incarnations that a request names, in its header or its cursor.
func (t *task) named() protocol.Incarnations {
	named := t.msg.Header.Get(protocol.IncarnationHeader)
	if t.Cursor.Incarnation != "" {
		named += "," + t.Cursor.Incarnation
	}
	return protocol.Incarnations(named)
}

// checkIncarnation lets a request go on if it is meant for the incarnation that the worker holds.
//
// Names have no order, so when they differ, either the request or the worker is out of date, and only the store
// can say which. The request's existed before the request was sent. So if a later read of the store shows the
// worker's, the request's is gone. Otherwise the worker's is gone, and the request passes to its successor.
func (t *task) checkIncarnation() error {
	c, named := t.served, t.named()
	if named.Only(c.id) {
		return nil
	}
	ctx, cancel := context.WithDeadline(t.patient, t.arrived.Add(t.loadPatience()))
	defer cancel()
	err := c.confirm(ctx, t.arrived)
	switch {
	case t.patient.Err() != nil, c.dropped():
		return context.Canceled
	case err != nil:
		return protocol.Errorf(protocol.Unavailable, "query worker %s cannot read the store, to see whether collection %q was re-created: %v",
			c.worker.id, c.name, err)
	case named.Excludes(c.id):
		return protocol.RecreatedError(c.name)
	}
	return nil
}

// confirm returns nil once a read of the store that began after a time has shown that c has not been dropped.
// Requests that arrive during one read share the next.
func (c *served) confirm(ctx context.Context, after time.Time) error {
	select {
	case c.confirming <- struct{}{}:
		defer func() { <-c.confirming }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if c.confirmed.After(after) {
		return nil
	}
	began := time.Now()
	_, err := c.source.Refresh(ctx)
	if errors.Is(err, collection.ErrNotFound) {
		c.drop()
	} else if err == nil {
		c.confirmed = began
	}
	return err
}

// catalogAnnounced has the follower read the catalog. Until it has, the news may be of a drop.
func (c *served) catalogAnnounced() {
	c.mu.Lock()
	c.catalogNews = time.Now()
	c.mu.Unlock()
	signal(c.catalogChanged)
}

// missedPolls is how many polls may hang before a worker stops vouching for its incarnation.
const missedPolls = 3

// stale reports whether the collection may have been re-created without the worker knowing.
func (c *served) stale() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.health.cutOff || c.health.synced.Before(c.catalogNews) || time.Since(c.health.synced) > missedPolls*c.worker.Poll
}
