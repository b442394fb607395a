package collection

import (
	"container/list"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"
)

// The cache deletes no file but its own.
var (
	cachedPattern  = regexp.MustCompile(`^[a-z2-7]{16}-[a-z2-7]{16}-\d+\.index$`)
	partialPattern = regexp.MustCompile(`^[a-z2-7]{16}\.partial$`)
)

// inventory is what a cache's directory holds, as far as this process knows, so that no fetch or release reads
// the directory. The zero inventory is empty.
type inventory struct {
	bytes int64
	order list.List // of cachedFile, least recently used first
	// places has each file's element, by its collection's id and then by its name.
	places map[string]map[string]*list.Element
}

type cachedFile struct {
	name string
	size int64
	used time.Time
}

func collectionOf(name string) string {
	id, _, _ := strings.Cut(name, "-")
	return id
}

func (v *inventory) touch(name string, size int64) { v.add(cachedFile{name, size, time.Now()}) }

func (v *inventory) add(f cachedFile) {
	v.remove(f.name)
	id := collectionOf(f.name)
	if v.places == nil {
		v.places = make(map[string]map[string]*list.Element)
	}
	if v.places[id] == nil {
		v.places[id] = make(map[string]*list.Element)
	}
	v.places[id][f.name] = v.order.PushBack(f)
	v.bytes += f.size
}

func (v *inventory) remove(name string) {
	id := collectionOf(name)
	if place := v.places[id][name]; place != nil {
		v.bytes -= v.order.Remove(place).(cachedFile).size
		delete(v.places[id], name)
	}
	if len(v.places[id]) == 0 {
		delete(v.places, id)
	}
}

// Keeps reports whether the cache is likely to keep the files of some shards once they are closed. Those that
// take more than half of it would soon have to be downloaded again.
func (c *Cache) Keeps(shards []*Shard) bool {
	var size int64
	for _, s := range shards {
		if s.Part != nil {
			size += s.Part.Info.Bytes
		}
	}
	return 2*size <= c.MaxBytes
}

// scanEvery is how far the inventory may fall behind what other processes do in the directory.
const scanEvery = time.Minute

// scan reads the directory into the inventory, and deletes what dead processes left half written.
func (c *Cache) scan() {
	start := time.Now()
	entries, _ := os.ReadDir(c.Dir)
	var found []fs.FileInfo
	for _, e := range entries {
		switch info, err := e.Info(); {
		case err != nil:
		case cachedPattern.MatchString(e.Name()):
			found = append(found, info)
		case partialPattern.MatchString(e.Name()):
			if path := c.path(e.Name()); abandoned(path, info) {
				_ = os.Remove(path)
			}
		}
	}
	slices.SortFunc(found, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	c.mu.Lock()
	defer c.mu.Unlock()
	var meanwhile []cachedFile
	for e := c.files.order.Back(); e != nil && e.Value.(cachedFile).used.After(start); e = e.Prev() {
		meanwhile = append(meanwhile, e.Value.(cachedFile))
	}
	c.files = inventory{}
	for _, info := range found {
		c.files.add(cachedFile{name: info.Name(), size: info.Size()})
	}
	for _, f := range slices.Backward(meanwhile) {
		c.files.add(f)
	}
}

// evict makes room for need bytes, least recently opened first. It also deletes parts that cat, which may be nil,
// no longer retains. It is best effort: a disk that is really full fails the write that follows.
func (c *Cache) evict(cat *Catalog, need int64) {
	for _, name := range c.chooseEvicted(cat, need) {
		_ = os.Remove(c.path(name))
	}
}

func (c *Cache) chooseEvicted(cat *Catalog, need int64) (names []string) {
	retained := make(map[string]bool)
	if cat != nil {
		for f, shard := range cat.retainedFiles {
			retained[cachedName(cat, f, shard)] = true
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.scanned) > scanEvery {
		c.scanned = time.Now()
		c.scanning.Go(c.scan)
	}
	choose := func(name string) {
		if c.opened[name] == nil {
			c.files.remove(name)
			names = append(names, name)
		}
	}
	if cat != nil && !cat.damaged() {
		for name := range c.files.places[cat.ID] {
			if !retained[name] {
				choose(name)
			}
		}
	}
	for e := c.files.order.Front(); e != nil && c.files.bytes+need > c.MaxBytes; {
		oldest := e.Value.(cachedFile)
		e = e.Next()
		choose(oldest.name)
	}
	return names
}
