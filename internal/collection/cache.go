package collection

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/objectstore"
)

// defaultCacheBytes bounds a cache that is given no bound.
const defaultCacheBytes = 10 << 30

// CacheConfig says where and how a process holds shards.
type CacheConfig struct {
	// Dir is a temporary directory, which Close removes, if it is empty.
	Dir string
	// MaxBytes is passed only for parts that are in use. Zero means 10 GiB.
	MaxBytes int64
	// MemoryBytes bounds the large arrays of all the shards together: their tails, and what joining their files
	// copies. The rest spills to Dir. Zero means no bound.
	MemoryBytes int64
	// OnDisk opens files with index.OpenFileOnDisk, and TableOnly is index.Options.TableOnly.
	OnDisk, TableOnly bool
}

// Cache keeps parts' files on local disk, where they can be mapped. Processes may share a directory: a file
// appears only when it is whole, is verified as it is used, and stays mapped if it is deleted.
type Cache struct {
	CacheConfig
	// Memory is the bound that MemoryBytes sets. Builds may share it.
	Memory    *index.Memory
	temporary bool
	scanning  sync.WaitGroup

	mu      sync.Mutex
	opened  map[string]*openFile
	files   inventory
	scanned time.Time
}

// openFile is a file that is in use. The versions that share it share one mapping, which was verified once.
type openFile struct {
	*index.File
	users int
}

// Open returns the cache.
func (cfg CacheConfig) Open() (_ *Cache, err error) {
	c := &Cache{CacheConfig: cfg, temporary: cfg.Dir == "", opened: make(map[string]*openFile), scanned: time.Now()}
	c.MaxBytes = cmp.Or(c.MaxBytes, defaultCacheBytes)
	if c.temporary {
		c.Dir, err = os.MkdirTemp("", "cairn-cache-")
	} else {
		err = os.MkdirAll(c.Dir, 0o700)
	}
	if err != nil {
		return nil, fmt.Errorf("cache directory: %w", err)
	}
	if c.MemoryBytes > 0 {
		c.Memory = index.NewMemory(c.MemoryBytes, c.Dir)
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

func (c *Cache) indexOptions() index.Options {
	return index.Options{Memory: c.Memory, TableOnly: c.TableOnly}
}

// readAhead returns how much of the log a reader may fetch ahead, into the heap.
func (c *Cache) readAhead() int64 {
	if c.Memory == nil {
		return maxReadAhead
	}
	return min(max(c.MemoryBytes/memoryPerReadAhead, minReadAhead), maxReadAhead)
}

func cachedName(cat *Catalog, f File, shard int) string {
	return fmt.Sprintf("%s-%s-%d.index", cat.ID, f.Build, shard)
}

func (c *Cache) path(name string) string { return filepath.Join(c.Dir, name) }

func (c *Cache) openFile(path string) (*index.File, error) {
	if c.OnDisk {
		return index.OpenFileOnDisk(path)
	}
	return index.OpenFile(path)
}

// open maps a file of a shard, downloading it unless a sound copy is at hand. Release gives it up.
func (c *Cache) open(ctx context.Context, store objectstore.Store, cat *Catalog, f File, shard int) (_ *index.File, release func() error, _ error) {
	name := cachedName(cat, f, shard)
	file := c.use(name, f.Size, nil)
	if file == nil {
		mine, err := c.openFile(c.path(name))
		if err != nil {
			if mine, err = c.fetch(ctx, store, cat, f, shard); err != nil {
				return nil, nil, err
			}
		}
		if file = c.use(name, f.Size, mine); file.File != mine {
			_ = mine.Close() // another caller was quicker
		}
	}
	_ = os.Chtimes(c.path(name), time.Time{}, time.Now()) // only other processes' order of eviction depends on it
	return file.File, sync.OnceValue(func() error { return c.leave(name, file) }), nil
}

// use counts one more user of a file, and returns it. If it is not open, it becomes fresh, which may be nil.
func (c *Cache) use(name string, size int64, fresh *index.File) *openFile {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropIfDamaged(name)
	if c.opened[name] == nil {
		if fresh == nil {
			return nil
		}
		c.opened[name] = &openFile{File: fresh}
	}
	c.files.touch(name, size)
	c.opened[name].users++
	return c.opened[name]
}

// dropIfDamaged deletes an open file in which a read has found damage, so that the next user downloads it again.
// The caller holds the lock.
func (c *Cache) dropIfDamaged(name string) {
	if f := c.opened[name]; f != nil && f.Damage() != nil {
		delete(c.opened, name)
		c.files.remove(name)
		_ = os.Remove(c.path(name)) // quick, since the file is still open
	}
}

func (c *Cache) leave(name string, f *openFile) error {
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
	file, err := c.openFile(local.Name())
	if err == nil {
		c.keep(local, cachedName(cat, f, shard), f.Size)
	}
	return file, err
}
