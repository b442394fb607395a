package query

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// awaitView pins the view that a request asks for, once there is one.
func (t *task) awaitView() (*view, error) {
	c := t.served
	// Even a request for an old version waits for a wake, which shows whether the collection still exists.
	v, news, err := t.awaitLoaded()
	if err != nil {
		return nil, err
	}
	wait, cancel := context.WithDeadline(t.patient, t.arrived.Add(t.Wait))
	defer cancel()
	if t.Snapshot != 0 {
		v.release()
		return c.awaitRetained(wait, &t.Request)
	}
	for first := true; !v.position.Offsets.Covers(t.After); first = false {
		v.release()
		if stop, ok := v.stopBefore(t.After); ok {
			return nil, t.unmet(v, stop.Reason)
		}
		if errors.Is(wait.Err(), context.DeadlineExceeded) {
			return nil, t.unmet(v, c.likelyCause())
		} else if wait.Err() != nil {
			return nil, wait.Err()
		}
		if first {
			c.waiters.Add(1)
			defer c.waiters.Add(-1)
			signal(c.nudged)
		}
		select {
		case <-news:
		case <-wait.Done():
		}
		if v, news, err = t.awaitLoaded(); err != nil {
			return nil, err
		}
	}
	return v, nil
}

// loadPatience is how long a request waits for its collection to be loaded. One that allows no time to wait
// means for a write: it would have been answered if the collection had been awake.
func (t *task) loadPatience() time.Duration { return cmp.Or(t.Wait, protocol.DefaultWait) }

// awaitLoaded pins the current view, waking the collection if need be. News is closed when there may be a newer one.
func (t *task) awaitLoaded() (_ *view, news <-chan struct{}, _ error) {
	c := t.served
	for {
		v, news, loadErr := c.look()
		if v != nil {
			return v, news, nil
		}
		signal(c.needed)
		// At once, so that the caller tries another replica.
		if loadErr != nil {
			return nil, nil, protocol.Errorf(protocol.Unavailable, "query worker %s cannot load collection %q: %v", c.worker.id, c.name, loadErr)
		}
		select {
		case <-news:
		case <-t.patient.Done():
			return nil, nil, t.patient.Err()
		case <-time.After(time.Until(t.arrived.Add(t.loadPatience()))):
			return nil, nil, t.stillLoading()
		}
	}
}

func (t *task) stillLoading() error {
	return protocol.Errorf(protocol.Timeout, "after %d ms, query worker %s is still loading collection %q: try again",
		t.loadPatience().Milliseconds(), t.served.worker.id, t.served.name)
}

// look pins the current view. If there is none to answer from, it says why the last load failed, if it did.
func (c *served) look() (_ *view, news <-chan struct{}, loadErr error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.news == nil {
		c.news = make(chan struct{})
	}
	if c.view == nil || damaged(c.view.shards) {
		return nil, c.news, c.health.loadErr
	}
	c.view.refs.Add(1)
	return c.view, c.news, nil
}

// successor returns the endpoint for a request whose collection was dropped, if its name is in use again.
func (t *task) successor() (*endpoint, error) {
	c := t.served
	select {
	case <-c.replaced:
	case <-t.held.Done():
		return nil, errOverloaded
	case <-c.worker.stopping:
		return nil, errStopping
	case <-time.After(time.Until(t.arrived.Add(t.loadPatience()))):
		return nil, t.stillLoading()
	}
	next := c.worker.find(c.name)
	switch {
	case next == nil && c.replaceErr == nil:
		return nil, context.Cause(c.ctx)
	case next == nil:
		return nil, protocol.Errorf(protocol.Unavailable, "query worker %s cannot open collection %q: %v", c.worker.id, c.name, c.replaceErr)
	case len(next.local) == 0, t.shard != allShards && !slices.Contains(next.local, t.shard):
		return nil, protocol.Errorf(protocol.Unavailable, "collection %q was created again, with other shards", c.name)
	}
	return &endpoint{served: next, op: t.op, shard: t.shard}, nil
}

// stopBefore returns a stop that keeps v from ever reaching after. Only an operator lifts one, so waiting is no use.
func (v *view) stopBefore(after protocol.Offsets) (collection.Stop, bool) {
	for _, stop := range v.catalog.Stops {
		p := int32(stop.Partition)
		if after[p] > max(stop.Offset, v.position.Offsets[p]) {
			return stop, true
		}
	}
	return collection.Stop{}, false
}

// unmet is the error of a request that waits no longer for its writes.
func (t *task) unmet(v *view, cause string) error {
	if t.named().HasUnconfirmedOther(t.served.id) {
		return protocol.RecreatedError(t.served.name)
	}
	return protocol.Errorf(protocol.Timeout, "after %d ms, %s: %s", min(time.Since(t.arrived), t.Wait).Milliseconds(), v.describeLag(t.After), cause)
}

// describeLag names the first partition in which v falls short of after.
func (v *view) describeLag(after protocol.Offsets) string {
	for _, p := range slices.Sorted(maps.Keys(after)) {
		if at := v.position.Offsets[p]; at < after[p] {
			return fmt.Sprintf("partition %d is at offset %d, and after asks for %d", p, at, after[p])
		}
	}
	return ""
}

// likelyCause says why a write may not have arrived.
func (c *served) likelyCause() string {
	if problems := c.problems(); len(problems) > 0 {
		return problems[0]
	}
	return "check that ingest is running"
}
