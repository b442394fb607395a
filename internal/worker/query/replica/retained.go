package replica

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
	view *View
	err  error
}

// awaitRetained pins the version that a request names. A load outlasts the request that began it.
func (r *Replica) awaitRetained(ctx context.Context, w *Want) (*View, error) {
	v, err := r.pinRetained(ctx, w.Snapshot)
	switch {
	case err == nil && !v.Position.Offsets.Covers(w.After):
		defer v.Release()
		return nil, protocol.Errorf(protocol.BadRequest, "snapshot %d has no later writes: %s", w.Snapshot, v.describeLag(w.After))
	case err == nil, r.ctx.Err() != nil:
		return v, err
	case errors.Is(err, collection.ErrNoVersion), errors.Is(err, collection.ErrNotFound):
		return nil, protocol.Errorf(protocol.NotFound, "%v", err)
	case isPermanent(err):
		return nil, protocol.Errorf(protocol.Internal, "%v", err)
	case ctx.Err() != nil:
		return nil, protocol.Errorf(protocol.Timeout, "snapshot %d is still loading: try again", w.Snapshot)
	default:
		return nil, protocol.Errorf(protocol.Unavailable, "%v", err)
	}
}

func (r *Replica) pinRetained(ctx context.Context, version int64) (*View, error) {
	if _, err := r.source.Retaining(ctx, version); err != nil {
		return nil, err
	}
	entry := r.useRetained(version)
	for ; entry == nil; entry = r.useRetained(version) {
		if !pause.For(ctx, retainedWait) {
			return nil, ctx.Err()
		}
	}
	defer r.retained.leave(entry)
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
func (r *Replica) useRetained(version int64) *retainedVersion {
	rs := &r.retained
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.evict(func(_ int64, entry *retainedVersion) bool {
		return entry.view != nil && r.noteDamage(entry.view.held)
	})
	entry := rs.versions[version]
	if rs.closed || entry == nil && len(rs.versions) >= maxRetained && !rs.evictOldest() {
		return nil
	}
	if entry == nil {
		entry = &retainedVersion{users: 1, done: make(chan struct{})}
		rs.versions[version] = entry
		rs.loads.Go(func() {
			shards, err := r.openVersion(r.ctx, version, r.Local)
			entry.err = err
			if err == nil {
				entry.view = newView(r.source.Catalog(), version, shards)
				releaseAll(shards)
			}
			close(entry.done)
			rs.leave(entry)
		})
	}
	entry.users++
	return entry
}

func (rs *retained) leave(entry *retainedVersion) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	entry.users--
	entry.used = time.Now()
	if rs.closed {
		rs.evict(func(int64, *retainedVersion) bool { return true })
	}
}

// evict drops the idle entries that match. The caller holds the lock.
func (rs *retained) evict(match func(version int64, entry *retainedVersion) bool) {
	for version, entry := range rs.versions {
		if entry.users == 0 && match(version, entry) {
			delete(rs.versions, version)
			if entry.view != nil {
				entry.view.Release()
			}
		}
	}
}

func (rs *retained) evictOldest() bool {
	var oldest *retainedVersion
	for _, entry := range rs.versions {
		if entry.users == 0 && (oldest == nil || entry.used.Before(oldest.used)) {
			oldest = entry
		}
	}
	rs.evict(func(_ int64, entry *retainedVersion) bool { return entry == oldest })
	return oldest != nil
}

// sweep drops what failed to load, is no longer retained, or has not been asked for lately.
func (rs *retained) sweep(cat *collection.Catalog) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.evict(func(version int64, entry *retainedVersion) bool {
		return entry.err != nil || cat.Version(version) == nil || time.Since(entry.used) > retainedIdle
	})
}

// clear drops every version that no request waits for, and reports whether that was all of them.
func (rs *retained) clear() bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.evict(func(int64, *retainedVersion) bool { return true })
	return len(rs.versions) == 0
}

// footprint returns the memory of the versions that are loaded.
func (rs *retained) footprint() (bytes int64) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	for _, entry := range rs.versions {
		if entry.users == 0 && entry.view != nil {
			bytes += footprint(entry.view.held)
		}
	}
	return bytes
}

func (rs *retained) close() {
	rs.mu.Lock()
	rs.closed = true
	rs.evict(func(int64, *retainedVersion) bool { return true })
	rs.mu.Unlock()
	rs.loads.Wait()
}
