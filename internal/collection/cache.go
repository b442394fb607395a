package collection

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/objectstore"
)

// defaultCacheBytes bounds a cache that is given no bound.
const defaultCacheBytes = 10 << 30

// Cache keeps parts on local disk, where they can be mapped. Processes may share a directory: a file
// appears only when it is whole, is verified each time it is opened, and stays mapped if it is deleted.
type Cache struct {
	dir       string
	maxBytes  int64
	temporary bool

	mu     sync.Mutex
	pinned map[string]int
}

// The cache deletes no file but its own.
var (
	cachedPattern  = regexp.MustCompile(`^[a-z2-7]{16}-[a-z2-7]{16}-\d+\.index$`)
	partialPattern = regexp.MustCompile(`^[a-z2-7]{16}\.partial$`)
)

// NewCache returns a cache in dir, or if dir is empty in a temporary directory that Close removes.
// It passes maxBytes only for parts that are in use. Zero means 10 GiB.
func NewCache(dir string, maxBytes int64) (_ *Cache, err error) {
	c := &Cache{dir: dir, maxBytes: maxBytes, temporary: dir == "", pinned: make(map[string]int)}
	if maxBytes == 0 {
		c.maxBytes = defaultCacheBytes
	}
	if c.temporary {
		c.dir, err = os.MkdirTemp("", "cairn-cache-")
	} else {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		return nil, fmt.Errorf("cache directory: %w", err)
	}
	return c, nil
}

// Close removes a temporary cache.
func (c *Cache) Close() error {
	if !c.temporary {
		return nil
	}
	return os.RemoveAll(c.dir)
}

func cachedName(cat *Catalog, p *Part) string {
	return fmt.Sprintf("%s-%s-%d.index", cat.ID, p.Build, p.Shard)
}

// open maps a part, downloading it unless a sound copy is at hand. Release unmaps it.
func (c *Cache) open(ctx context.Context, store objectstore.Store, cat *Catalog, p *Part) (_ *index.Snapshot, release func() error, _ error) {
	name := cachedName(cat, p)
	path := filepath.Join(c.dir, name)
	c.pin(name, 1)
	snapshot, err := index.Open(path)
	if err == nil {
		_ = os.Chtimes(path, time.Time{}, time.Now()) // only the order of eviction depends on it
	} else {
		snapshot, err = c.fetch(ctx, store, cat, p)
	}
	if err != nil {
		c.pin(name, -1)
		return nil, nil, err
	}
	return snapshot, sync.OnceValue(func() error {
		defer c.evict(nil, 0)
		c.pin(name, -1)
		return snapshot.Close()
	}), nil
}

// fetch downloads, checks and maps a part, and keeps the file.
func (c *Cache) fetch(ctx context.Context, store objectstore.Store, cat *Catalog, p *Part) (*index.Snapshot, error) {
	c.evict(cat, p.Size)
	f, err := c.newPartial()
	if err != nil {
		return nil, err
	}
	defer f.discard()
	if err := download(ctx, store, cat.PartKey(p), p, f.File); err != nil {
		return nil, err
	}
	// Mapping comes first: once the file has its name, another process may evict it.
	snapshot, err := index.Open(f.Name())
	if err == nil {
		f.keep(cachedName(cat, p))
	}
	return snapshot, err
}

func (c *Cache) pin(name string, delta int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pinned[name] += delta
	if c.pinned[name] == 0 {
		delete(c.pinned, name)
	}
}

// evict makes room for need bytes, least recently opened first. It also deletes what dead processes
// left half written, and parts that cat, which may be nil, no longer retains. It is best effort: a
// disk that is really full fails the write that follows.
func (c *Cache) evict(cat *Catalog, need int64) {
	retained := make(map[string]bool)
	if cat != nil {
		for _, v := range cat.Versions {
			for i := range v.Parts {
				retained[cachedName(cat, &v.Parts[i])] = true
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	entries, _ := os.ReadDir(c.dir)
	var idle []fs.FileInfo
	for _, e := range entries {
		info, err := e.Info()
		name, path := e.Name(), filepath.Join(c.dir, e.Name())
		switch {
		case err != nil:
		case partialPattern.MatchString(name):
			if !abandoned(path, info) || os.Remove(path) != nil {
				need += info.Size()
			}
		case !cachedPattern.MatchString(name):
		case c.pinned[name] > 0:
			need += info.Size()
		case cat != nil && strings.HasPrefix(name, cat.ID) && !retained[name]:
			_ = os.Remove(path)
		default:
			need += info.Size()
			idle = append(idle, info)
		}
	}
	slices.SortFunc(idle, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, info := range idle {
		if need > c.maxBytes && os.Remove(filepath.Join(c.dir, info.Name())) == nil {
			need -= info.Size()
		}
	}
}

// partial is a file being written. Its writer holds a lock on it, which dies with the process.
type partial struct {
	*os.File
	lock *flock.Flock
}

func (c *Cache) newPartial() (*partial, error) {
	if err := os.MkdirAll(c.dir, 0o700); err != nil { // a cache may be wiped at any time
		return nil, err
	}
	f, err := os.OpenFile(filepath.Join(c.dir, newToken()+".partial"), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	p := &partial{f, flock.New(f.Name())}
	if err := p.lock.Lock(); err != nil {
		p.discard()
		return nil, err
	}
	return p, nil
}

// abandoned reports whether a partial file's writer is dead. An empty one may not be locked yet.
func abandoned(path string, info fs.FileInfo) bool {
	if info.Size() == 0 && time.Since(info.ModTime()) < time.Hour {
		return false
	}
	lock := flock.New(path, flock.SetFlag(os.O_RDONLY))
	locked, err := lock.TryLock()
	return errors.Join(err, lock.Close()) == nil && locked
}

// keep gives the file its name in the cache. If that fails it is only downloaded again.
func (p *partial) keep(name string) {
	_ = os.Rename(p.Name(), filepath.Join(filepath.Dir(p.Name()), name))
}

// discard closes the file, and deletes it unless it was kept.
func (p *partial) discard() {
	_ = errors.Join(os.Remove(p.Name()), p.Close(), p.lock.Close())
}
