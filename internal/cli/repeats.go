package cli

import (
	"hash/maphash"
	"slices"

	"github.com/cairn-search/cairn/internal/spill"
)

// hashBytesHeld is the memory for the hashes of a load's ids. Beyond it they go to a temporary file.
const hashBytesHeld = 16 << 20

// repeats counts the ids that a load has sent before. They are kept as 64-bit hashes, and two of a billion have
// about a 3% chance of being taken for one.
type repeats struct {
	seed   maphash.Seed
	arena  spill.Arena
	hashes []uint64
}

func newRepeats(memory int64) *repeats {
	return &repeats{seed: maphash.MakeSeed(), arena: spill.Arena{Budget: spill.NewBudget(memory, "")}}
}

func (r *repeats) add(id string) {
	if r.arena.Err() == nil {
		r.hashes = spill.Append(&r.arena, r.hashes, maphash.String(r.seed, id))
	}
}

// count ends the counting.
func (r *repeats) count() (int, error) {
	defer r.arena.Close()
	if err := r.arena.Err(); err != nil {
		return 0, err
	}
	slices.Sort(r.hashes)
	return len(r.hashes) - len(slices.Compact(r.hashes)), nil
}
