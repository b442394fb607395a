package diskcache

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"time"
)

// The cache deletes no file but its own.
var (
	cachedPattern  = regexp.MustCompile(`^[a-z2-7]{16}-[a-z2-7]{16}-\d+\.index$`)
	partialPattern = regexp.MustCompile(`^[a-z2-7]{16}\.partial$`)
)

// scanEvery is how far a cache's list of files may fall behind what other processes do in the directory.
const scanEvery = time.Minute

type entry struct {
	name string
	size int64
	used time.Time
}

// record and forget keep the list of files and its total. The caller holds the lock.
func (c *Cache) record(o Object) {
	c.bytes += o.Size - c.files[o.Name].size
	c.files[o.Name] = entry{o.Name, o.Size, time.Now()}
}

func (c *Cache) forget(name string) {
	c.bytes -= c.files[name].size
	delete(c.files, name)
}

// scan reads the directory into the list of files, and deletes what dead processes left half written.
func (c *Cache) scan() {
	start, found := time.Now(), map[string]entry{}
	entries, _ := os.ReadDir(c.Dir)
	for _, e := range entries {
		switch info, err := e.Info(); {
		case err != nil:
		case cachedPattern.MatchString(e.Name()):
			found[e.Name()] = entry{e.Name(), info.Size(), info.ModTime()}
		case partialPattern.MatchString(e.Name()) && abandoned(c.path(e.Name()), info):
			_ = os.Remove(c.path(e.Name()))
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.files, func(_ string, e entry) bool { return e.used.Before(start) })
	maps.Copy(found, c.files) // those that were used during the scan
	c.files, c.bytes = found, 0
	for _, e := range found {
		c.bytes += e.size
	}
}

// Evict deletes the files that obsolete accepts, if it is not nil, and then makes room for need bytes, least recently
// opened first. Files in use stay. It is best effort: a disk that is really full fails the write that follows.
func (c *Cache) Evict(obsolete func(name string) bool, need int64) {
	for _, name := range c.chooseEvicted(obsolete, need) {
		_ = os.Remove(c.path(name))
	}
}

func (c *Cache) chooseEvicted(obsolete func(name string) bool, need int64) (evicted []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.scanned) > scanEvery {
		c.scanned = time.Now()
		c.scanning.Go(c.scan)
	}
	evict := func(name string) {
		if c.opened[name] == nil {
			c.forget(name)
			evicted = append(evicted, name)
		}
	}
	if obsolete != nil {
		for name := range c.files {
			if obsolete(name) {
				evict(name)
			}
		}
	}
	if c.bytes+need > c.MaxBytes {
		for _, e := range slices.SortedFunc(maps.Values(c.files), func(a, b entry) int { return a.used.Compare(b.used) }) {
			if c.bytes+need > c.MaxBytes {
				evict(e.name)
			}
		}
	}
	return evicted
}
