package builder

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"sort"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/worker/watch"
)

// Memory is the anonymous memory that a process's builds may take together, in bytes. Zero means no bound.
//
// It has two fixed parts. One is for the arrays that grow with the rows, which spill when it is used up. The other
// is for the Go heap, which cannot spill, so a build starts only when its share of that is free.
type Memory int64

const (
	mebibyte = 1 << 20
	// processBytes is what a process holds without a build. outsideHeap of that is not the collector's to count.
	processBytes, outsideHeap = 24 * mebibyte, 12 * mebibyte
	// logBytes is the segments that are fetched ahead under a small limit, and one being read.
	logBytes = 28 * mebibyte
	// ampleHeap holds a build of the widest rows. Past it the heap gets one part in heapShare.
	ampleHeap, heapShare = 1 << 30, 8
)

// heap is two thirds of a small limit, since spilled arrays only cost time, and a heap that is too small ends a build.
func (m Memory) heap() int64 { return max(min(int64(m)*2/3, ampleHeap), int64(m)/heapShare) }

// OpenCache returns a cache whose shards and builds stay within m. Its shards cannot be searched.
func (m Memory) OpenCache(dir string, maxBytes int64) (*collection.Cache, error) {
	return collection.CacheConfig{Dir: dir, MaxBytes: maxBytes, MemoryBytes: int64(m) - m.heap(), TableOnly: true}.Open()
}

// LimitHeap has the collector keep this process's garbage within m too, until undo is called. A limit that is too
// small for anything is raised, since the collector would never rest.
func (m Memory) LimitHeap() (undo func()) {
	before := debug.SetMemoryLimit(-1)
	debug.SetMemoryLimit(min(max(m.heap(), processBytes+logBytes)-outsideHeap, before))
	return func() { debug.SetMemoryLimit(before) }
}

// Check refuses a limit that is too small for any build.
func (m Memory) Check() error { return m.fits(logBytes, "to build anything") }

func (m Memory) fits(need int64, what string) error {
	enough := func(m Memory) bool { return m.heap() >= processBytes+need }
	if m == 0 || enough(m) {
		return nil
	}
	least := sort.Search(1<<30, func(n int) bool { return enough(Memory(n) * mebibyte) })
	return fmt.Errorf("%.4gMiB of memory is not enough %s: --memory %dMiB would do", float64(m)/mebibyte, what, least)
}

// demand is what a build asks of the process.
type demand struct {
	heap int64
	long bool
}

// longValues is the size of a shard, in rows times dimensions, from which a full build takes seconds.
const longValues = 1 << 24

// demand returns that of the largest of the build's shards, or an error if it can never be met.
func (sb *shardBuild) demand(ends collection.Positions) (demand, error) {
	cat := sb.c.Catalog()
	var rows, writes int64
	for _, shard := range sb.Shards {
		part := cat.ServingPart(shard)
		added := ends.Total().Writes - cat.Covered(part).Total().Writes
		writes = max(writes, added)
		if added /= int64(cat.Shards); part != nil {
			added += int64(part.Info.Rows)
		}
		rows = max(rows, added)
	}
	const floatBytes = 4
	log := min(writes*int64(floatBytes*cat.Dim), logBytes)
	threads := cmp.Or(sb.Threads, runtime.GOMAXPROCS(0))
	d := demand{heap: max(build.HeapBytes(cat.Dim, int(rows), threads), log), long: rows*int64(cat.Dim) >= longValues}
	what := fmt.Sprintf("to build %d rows of %d dimensions on %d threads", rows, cat.Dim, threads)
	return d, sb.Memory.fits(max(d.heap, logBytes), what)
}

// Long builds each keep every core busy, so few run at once. That leaves places for the short ones.
const maxBuilds, maxLongBuilds = 8, 2

// slots let builds start as far as there is room. One that must wait holds up none that fits.
type slots struct {
	memory Memory

	room         watch.Monitor
	builds, long int
	heap         int64
}

// enter waits for room, and returns the function that gives it back.
func (s *slots) enter(ctx context.Context, d demand) (leave func(), err error) {
	err = s.room.Await(ctx, func() bool {
		if s.builds == maxBuilds || d.long && s.long == maxLongBuilds || s.memory > 0 && processBytes+s.heap+d.heap > s.memory.heap() {
			return false
		}
		s.count(d, 1)
		return true
	})
	return func() { s.room.Release(func() { s.count(d, -1) }) }, err
}

func (s *slots) count(d demand, n int) {
	s.builds += n
	s.heap += int64(n) * d.heap
	if d.long {
		s.long += n
	}
}
