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

// Cache keeps parts' files on local disk, where they can be mapped. Processes may share a directory: a file
// appears only when it is whole, is verified each time it is opened, and stays mapped if it is deleted.
type Cache struct {
	dir       string
	maxBytes  int64
	temporary bool

	mu     sync.Mutex
	opened map[string]*openFile
}

// openFile is a file that is in use. The versions that share it share one mapping, which was verified once.
type openFile struct {
	*index.File
	users int
}

// The cache deletes no file but its own.
var (
	cachedPattern  = regexp.MustCompile(`^[a-z2-7]{16}-[a-z2-7]{16}-\d+\.index$`)
	partialPattern = regexp.MustCompile(`^[a-z2-7]{16}\.partial$`)
)

// NewCache returns a cache in dir, or if dir is empty in a temporary directory that Close removes.
// It passes maxBytes only for parts that are in use. Zero means 10 GiB.
func NewCache(dir string, maxBytes int64) (_ *Cache, err error) {
	c := &Cache{dir: dir, maxBytes: maxBytes, temporary: dir == "", opened: make(map[string]*openFile)}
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

func cachedName(cat *Catalog, f File, shard int) string {
	return fmt.Sprintf("%s-%s-%d.index", cat.ID, f.Build, shard)
}

// open maps a file of a shard, downloading it unless a sound copy is at hand. Release gives it up.
func (c *Cache) open(ctx context.Context, store objectstore.Store, cat *Catalog, f File, shard int) (_ *index.File, release func() error, _ error) {
	name := cachedName(cat, f, shard)
	path := filepath.Join(c.dir, name)
	file := c.use(name, nil)
	if file == nil {
		mine, err := index.OpenFile(path)
		if err != nil {
			if mine, err = c.fetch(ctx, store, cat, f, shard); err != nil {
				return nil, nil, err
			}
		}
		if file = c.use(name, mine); file != mine {
			_ = mine.Close() // another caller was quicker
		}
	}
	_ = os.Chtimes(path, time.Time{}, time.Now()) // only the order of eviction depends on it
	return file, sync.OnceValue(func() error { return c.leave(name) }), nil
}

// use counts one more user of a file, and returns it. If it is not open, it becomes fresh, which may be nil.
func (c *Cache) use(name string, fresh *index.File) *index.File {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.opened[name] == nil {
		if fresh == nil {
			return nil
		}
		c.opened[name] = &openFile{File: fresh}
	}
	c.opened[name].users++
	return c.opened[name].File
}

func (c *Cache) leave(name string) error {
	c.mu.Lock()
	f := c.opened[name]
	f.users--
	last := f.users == 0
	if last {
		delete(c.opened, name)
	}
	c.mu.Unlock()
	if !last {
		return nil
	}
	defer c.evict(nil, 0)
	return f.Close()
}

// fetch downloads, checks and maps a file, and keeps it.
func (c *Cache) fetch(ctx context.Context, store objectstore.Store, cat *Catalog, f File, shard int) (*index.File, error) {
	c.evict(cat, f.Size)
	local, err := c.newPartial()
	if err != nil {
		return nil, err
	}
	defer local.discard()
	if err := download(ctx, store, cat.fileKey(f, shard), f, local.File); err != nil {
		return nil, err
	}
	// Mapping comes first: once the file has its name, another process may evict it.
	file, err := index.OpenFile(local.Name())
	if err == nil {
		local.keep(cachedName(cat, f, shard))
	}
	return file, err
}

// evict makes room for need bytes, least recently opened first. It also deletes what dead processes
// left half written, and parts that cat, which may be nil, no longer retains. It is best effort: a
// disk that is really full fails the write that follows.
func (c *Cache) evict(cat *Catalog, need int64) {
	retained := make(map[string]bool)
	if cat != nil {
		for f, shard := range cat.retainedFiles {
			retained[cachedName(cat, f, shard)] = true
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
		case c.opened[name] != nil:
			need += info.Size()
		case cat != nil && !cat.damaged() && strings.HasPrefix(name, cat.ID) && !retained[name]:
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
