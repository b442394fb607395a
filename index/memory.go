package index

import "github.com/cairn-search/cairn/internal/spill"

// Memory bounds the large arrays of the indexes and builds that share it. What does not fit goes to files that have
// no names, and is used through the page cache. A nil Memory has no bound.
type Memory = spill.Budget

// NewMemory returns a Memory of so many bytes that spills to dir, or to the temporary directory if that is empty.
func NewMemory(bytes int64, dir string) *Memory { return spill.NewBudget(bytes, dir) }

// Options say how an index holds its rows. With the zero value it holds them all in memory.
type Options struct {
	Memory *Memory
	// TableOnly saves the time and memory that make new rows searchable. Search and Scan then fail.
	TableOnly bool
}

// Footprint returns about how many bytes the index and its snapshot keep in memory. It leaves out what has
// spilled or was left on disk.
func (x *Index) Footprint() int64 {
	v := x.view.Load()
	return x.base.Footprint() + v.Tail.InMemory() + v.bare.Tail.InMemory() + x.deleted.arena.Pin().InMemory()
}

// Close gives back the memory and disk of the rows since the snapshot, which the collector would do in time.
// Neither the index nor its tables may be used afterwards.
func (x *Index) Close() {
	x.writing.Lock()
	defer x.writing.Unlock()
	x.vectors.tail.Arena.Close()
	x.bare.tail.Arena.Close()
	x.deleted.arena.Close()
}
