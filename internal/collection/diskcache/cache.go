// Package diskcache keeps the store's index files on local disk, where they can be mapped.
//
// Processes may share a directory: a file appears only when it is whole, is verified as it is used, and stays mapped
// if it is deleted.
package diskcache

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/objectstore"
)

// Cache is one process's use of a directory. It is safe for concurrent use.
type Cache struct {
	Dir string
	// MaxBytes is passed only for files that are in use.
	MaxBytes int64

	openFile  func(path string) (*index.File, error)
	temporary bool
	scanning  sync.WaitGroup

	mu     sync.Mutex
	opened map[string]*sharedFile
	// files is what the directory holds as far as this process knows, so that no fetch or release reads the directory.
	files   map[string]entry
	bytes   int64
	scanned time.Time
}

// sharedFile is a file that is in use. Its users share one mapping, which was verified once.
type sharedFile struct {
	*index.File
	users int
}

// New returns a cache that maps its files with openFile. An empty dir means a temporary one, which Close removes.
func New(dir string, maxBytes int64, openFile func(path string) (*index.File, error)) (_ *Cache, err error) {
	c := &Cache{Dir: dir, MaxBytes: maxBytes, openFile: openFile, temporary: dir == "", opened: map[string]*sharedFile{}, scanned: time.Now()}
	if c.temporary {
		c.Dir, err = os.MkdirTemp("", "cairn-cache-")
	} else {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		return nil, fmt.Errorf("cache directory: %w", err)
	}
	c.scan()
	return c, nil
}

// Close removes a temporary cache.
func (c *Cache) Close() error {
	c.scanning.Wait()
	if !c.temporary {
		return nil
	}
	return os.RemoveAll(c.Dir)
}

func (c *Cache) path(name string) string { return filepath.Join(c.Dir, name) }

// Open maps a file, downloading it unless a sound copy is at hand. Release gives it up.
func (c *Cache) Open(ctx context.Context, store objectstore.Store, o Object) (_ *index.File, release func() error, _ error) {
	file := c.use(o, nil)
	if file == nil {
		mine, err := c.openFile(c.path(o.Name))
		if err != nil {
			if mine, err = c.Fetch(ctx, store, o); err != nil {
				return nil, nil, err
			}
		}
		if file = c.use(o, mine); file.File != mine {
			_ = mine.Close() // another caller was quicker
		}
	}
	_ = os.Chtimes(c.path(o.Name), time.Time{}, time.Now()) // the order of eviction after a scan depends on it
	return file.File, sync.OnceValue(func() error { return c.release(o.Name, file) }), nil
}

// use counts one more user of a file, and returns it. If the file is not open, fresh takes its place unless that is nil.
func (c *Cache) use(o Object, fresh *index.File) *sharedFile {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropIfDamaged(o.Name)
	if c.opened[o.Name] == nil {
		if fresh == nil {
			return nil
		}
		c.opened[o.Name] = &sharedFile{File: fresh}
	}
	c.record(o)
	c.opened[o.Name].users++
	return c.opened[o.Name]
}

// dropIfDamaged deletes an open file in which a read has found damage, so that the next user downloads it again.
// The caller holds the lock.
func (c *Cache) dropIfDamaged(name string) {
	if f := c.opened[name]; f != nil && f.Damage() != nil {
		delete(c.opened, name)
		c.forget(name)
		_ = os.Remove(c.path(name)) // quick, since the file is still open
	}
}

func (c *Cache) release(name string, f *sharedFile) error {
	c.mu.Lock()
	c.dropIfDamaged(name)
	f.users--
	last := f.users == 0
	if last && c.opened[name] == f {
		delete(c.opened, name)
	}
	c.mu.Unlock()
	if !last {
		return nil
	}
	defer c.Evict(nil, 0)
	return f.Close()
}

// Fetch downloads, checks and maps a file, whether or not the cache has it, and keeps it.
func (c *Cache) Fetch(ctx context.Context, store objectstore.Store, o Object) (*index.File, error) {
	c.Evict(o.Obsolete, o.Size)
	local, err := c.NewPartial()
	if err != nil {
		return nil, err
	}
	defer local.Discard()
	if err := o.download(ctx, store, local.File); err != nil {
		return nil, err
	}
	// Mapping comes first: once the file has its name, another process may evict it.
	file, err := c.openFile(local.Name())
	if err == nil {
		c.Keep(local, o)
	}
	return file, err
}
