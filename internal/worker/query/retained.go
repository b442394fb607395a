package query

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/protocol"
)

const (
	maxRetained  = 3
	retainedIdle = time.Minute
	retainedWait = 5 * time.Millisecond // between looks for a free place
)

// retained holds the few versions that requests have lately asked for by number.
type retained struct {
	mu       sync.Mutex
	versions map[int64]*retainedVersion
	closed   bool
	loads    sync.WaitGroup
}

type retainedVersion struct {
	users int // the requests that wait for it, and its loader
	used  time.Time

	done chan struct{} // closed once the rest is set
	view *view
	err  error
}

// awaitRetained pins the version that a request names. A load outlasts the request that began it.
func (c *served) awaitRetained(ctx context.Context, r *protocol.Request) (*view, error) {
	v, err := c.pinRetained(ctx, r.Snapshot)
	switch {
	case err == nil && !v.position.Offsets.Covers(r.After):
		defer v.release()
		return nil, protocol.Errorf(protocol.BadRequest, "snapshot %d has no later writes: %s", r.Snapshot, v.describeLag(r.After))
	case err == nil, c.ctx.Err() != nil:
		return v, err
	case errors.Is(err, collection.ErrNoVersion), errors.Is(err, collection.ErrNotFound):
		return nil, protocol.Errorf(protocol.NotFound, "%v", err)
	case isPermanent(err):
		return nil, protocol.Errorf(protocol.Internal, "%v", err)
	case ctx.Err() != nil:
		return nil, protocol.Errorf(protocol.Timeout, "snapshot %d is still loading: try again", r.Snapshot)
	default:
		return nil, protocol.Errorf(protocol.Unavailable, "%v", err)
	}
}

func (c *served) pinRetained(ctx context.Context, version int64) (*view, error) {
	if _, err := c.source.Retaining(ctx, version); err != nil {
		return nil, err
	}
	entry := c.useRetained(version)
	for ; entry == nil; entry = c.useRetained(version) {
		if !pause.For(ctx, retainedWait) {
			return nil, ctx.Err()
		}
	}
	defer c.retained.leave(entry)
	select {
	case <-entry.done:
	case <-ctx.Done():
	}
	// If both were ready, the choice above was random. A version that is already loaded must be served
	// even to a request that allows no time to wait.
	select {
	case <-entry.done:
	default:
		return nil, ctx.Err()
	}
	if entry.err == nil {
		entry.view.refs.Add(1)
	}
	return entry.view, entry.err
}

// useRetained returns a version's entry, starting its load if need be, or nil if there is no room.
func (c *served) useRetained(version int64) *retainedVersion {
	r := &c.retained
	r.mu.Lock()
	defer r.mu.Unlock()
	r.evict(func(_ int64, entry *retainedVersion) bool {
		return entry.view != nil && c.noteDamage(entry.view.shards)
	})
	entry := r.versions[version]
	if r.closed || entry == nil && len(r.versions) >= maxRetained && !r.evictOldest() {
		return nil
	}
	if entry == nil {
		entry = &retainedVersion{users: 1, done: make(chan struct{})}
		r.versions[version] = entry
		r.loads.Go(func() {
			shards, err := c.openVersion(c.ctx, version, c.local)
			entry.err = err
			if err == nil {
				entry.view = newView(c.source.Catalog(), version, shards)
				releaseAll(shards)
			}
			close(entry.done)
			r.leave(entry)
		})
	}
	entry.users++
	return entry
}

func (r *retained) leave(entry *retainedVersion) {
	r.mu.Lock()
	defer r.mu.Unlock()
	entry.users--
	entry.used = time.Now()
	if r.closed {
		r.evict(func(int64, *retainedVersion) bool { return true })
	}
}

// evict drops the idle entries that match. The caller holds the lock.
func (r *retained) evict(match func(version int64, entry *retainedVersion) bool) {
	for version, entry := range r.versions {
		if entry.users == 0 && match(version, entry) {
			delete(r.versions, version)
			if entry.view != nil {
				entry.view.release()
			}
		}
	}
}

func (r *retained) evictOldest() bool {
	var oldest *retainedVersion
	for _, entry := range r.versions {
		if entry.users == 0 && (oldest == nil || entry.used.Before(oldest.used)) {
			oldest = entry
		}
	}
	r.evict(func(_ int64, entry *retainedVersion) bool { return entry == oldest })
	return oldest != nil
}

// sweep drops what failed to load, is no longer retained, or has not been asked for lately.
func (r *retained) sweep(cat *collection.Catalog) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.evict(func(version int64, entry *retainedVersion) bool {
		return entry.err != nil || cat.Version(version) == nil || time.Since(entry.used) > retainedIdle
	})
}

// clear drops every version that no request waits for, and reports whether that was all of them.
func (r *retained) clear() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.evict(func(int64, *retainedVersion) bool { return true })
	return len(r.versions) == 0
}

// footprint returns the memory of the versions that are loaded.
func (r *retained) footprint() (bytes int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, entry := range r.versions {
		if entry.users == 0 && entry.view != nil {
			bytes += footprint(entry.view.shards)
		}
	}
	return bytes
}

func (r *retained) close() {
	r.mu.Lock()
	r.closed = true
	r.evict(func(int64, *retainedVersion) bool { return true })
	r.mu.Unlock()
	r.loads.Wait()
}
