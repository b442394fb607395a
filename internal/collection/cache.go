package collection

import (
	"cmp"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection/diskcache"
)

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

// Cache is the disk and the memory that a process's shards share.
type Cache struct {
	*diskcache.Cache
	options   index.Options
	readAhead int64 // how much of the log a reader may fetch ahead, into the heap
}

// Open returns the cache.
func (cfg CacheConfig) Open() (*Cache, error) {
	openFile := index.OpenFile
	if cfg.OnDisk {
		openFile = index.OpenFileOnDisk
	}
	files, err := diskcache.New(cfg.Dir, cmp.Or(cfg.MaxBytes, defaultCacheBytes), openFile)
	if err != nil {
		return nil, err
	}
	c := &Cache{Cache: files, options: index.Options{TableOnly: cfg.TableOnly}, readAhead: maxReadAhead}
	if cfg.MemoryBytes > 0 {
		c.options.Memory = index.NewMemory(cfg.MemoryBytes, c.Dir)
		c.readAhead = min(max(cfg.MemoryBytes/memoryPerReadAhead, minReadAhead), maxReadAhead)
	}
	return c, nil
}

// Keeps reports whether the cache is likely to keep the files of some shards once they are closed. Those that
// take more than half of it would soon have to be downloaded again.
func (c *Cache) Keeps(shards []*Shard) bool {
	var size int64
	for _, s := range shards {
		size += s.Part.size()
	}
	return 2*size <= c.MaxBytes
}
