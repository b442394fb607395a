package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/protocol"
)

// Want says which view a request may be answered from.
type Want struct {
	// Incarnations are those that the request names.
	Incarnations protocol.Incarnations
	// After are the writes that the view must reflect.
	After protocol.Offsets
	// Snapshot is zero unless a retained version is wanted.
	Snapshot int64
	// Wait is how long after its arrival the request may wait for such a view.
	Wait    time.Duration
	Arrived time.Time `cbor:"-"` // at this worker
}

// loadWait is how long a request waits for its collection to be loaded. A timeout_ms of 0 skips waiting for
// writes, but still waits for a wake.
func (w *Want) loadWait() time.Duration { return cmp.Or(w.Wait, protocol.DefaultWait) }

// TryPin pins the current view if it will do, with no wait and no read of the store. Otherwise it returns nil.
func (r *Replica) TryPin(w *Want) *View {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.view == nil || w.Snapshot != 0 || !w.Incarnations.Only(r.Incarnation) || !r.view.Position.Offsets.Covers(w.After) {
		return nil
	}
	r.view.refs.Add(1)
	return r.view
}

// Pin pins the view that a request wants, once there is one. The request has passed [Replica.CheckIncarnation].
func (r *Replica) Pin(ctx context.Context, w *Want) (*View, error) {
	// Even a request for an old version waits for a wake, which shows whether the collection still exists.
	v, news, err := r.awaitLoaded(ctx, w)
	if err != nil {
		return nil, err
	}
	wait, cancel := context.WithDeadline(ctx, w.Arrived.Add(w.Wait))
	defer cancel()
	if w.Snapshot != 0 {
		v.Release()
		return r.awaitRetained(wait, w)
	}
	for first := true; !v.Position.Offsets.Covers(w.After); first = false {
		v.Release()
		// Only an operator lifts a stop, so waiting for what is behind one is no use.
		for _, stop := range v.Catalog.Stops {
			if p := int32(stop.Partition); w.After[p] > max(stop.Offset, v.Position.Offsets[p]) {
				return nil, r.unmet(w, v, stop.Reason)
			}
		}
		if errors.Is(wait.Err(), context.DeadlineExceeded) {
			return nil, r.unmet(w, v, append(r.Report().Problems, "check that ingest is running")[0])
		} else if wait.Err() != nil {
			return nil, wait.Err()
		}
		if first {
			r.waiters.Add(1)
			defer r.waiters.Add(-1)
			signal(r.nudged)
		}
		select {
		case <-news:
		case <-wait.Done():
		}
		if v, news, err = r.awaitLoaded(ctx, w); err != nil {
			return nil, err
		}
	}
	return v, nil
}

// awaitLoaded pins the current view, waking the collection if need be. News is closed when there may be a newer one.
func (r *Replica) awaitLoaded(ctx context.Context, w *Want) (_ *View, news <-chan struct{}, _ error) {
	for {
		v, news, loadErr := r.look()
		if v != nil {
			return v, news, nil
		}
		signal(r.needed)
		// At once, so that the caller tries another replica.
		if loadErr != nil {
			return nil, nil, r.unavailable("cannot load collection %q: %v", r.Name, loadErr)
		}
		if err := r.awaitLoad(ctx, w, news); err != nil {
			return nil, nil, err
		}
	}
}

// awaitLoad waits for done, for as long as a request waits for a load.
func (r *Replica) awaitLoad(ctx context.Context, w *Want, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(time.Until(w.Arrived.Add(w.loadWait()))):
		return protocol.Errorf(protocol.Timeout, "after %d ms, query worker %s is still loading collection %q: try again",
			w.loadWait().Milliseconds(), r.set.cfg.WorkerID, r.Name)
	}
}

// look pins the current view. If there is none to answer from, it says why the last load failed, if it did.
func (r *Replica) look() (_ *View, news <-chan struct{}, loadErr error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.news == nil {
		r.news = make(chan struct{})
	}
	if r.view == nil || r.view.Damaged() {
		return nil, r.news, r.health.loadErr
	}
	r.view.refs.Add(1)
	return r.view, r.news, nil
}

func (r *Replica) unavailable(format string, args ...any) error {
	return protocol.Errorf(protocol.Unavailable, "query worker %s %s", r.set.cfg.WorkerID, fmt.Sprintf(format, args...))
}

// unmet is the error of a request that waits no longer for its writes.
func (r *Replica) unmet(w *Want, v *View, cause string) error {
	if w.Incarnations.HasUnconfirmedOther(r.Incarnation) {
		return protocol.RecreatedError(r.Name)
	}
	return protocol.Errorf(protocol.Timeout, "after %d ms, %s: %s", min(time.Since(w.Arrived), w.Wait).Milliseconds(), v.describeLag(w.After), cause)
}

// describeLag names the first partition in which v falls short of after.
func (v *View) describeLag(after protocol.Offsets) string {
	for _, p := range slices.Sorted(maps.Keys(after)) {
		if at := v.Position.Offsets[p]; at < after[p] {
			return fmt.Sprintf("partition %d is at offset %d, and after asks for %d", p, at, after[p])
		}
	}
	return ""
}
