package query

import (
	"slices"
)

// Originals and stored fields are checked as they are read, and the disk can fail under any page that is mapped, so
// damage to the disk cache shows in the middle of a request, an audit or a write to the tail. The index turns both
// kinds into an error. The store's copy is sound, and the cache fetches it again for whoever next opens the part.

func damaged(shards []*shard) bool {
	return slices.ContainsFunc(shards, func(s *shard) bool { return s.Damaged() })
}

// failedByDamage reports whether a request that ended with err is worth repeating on a new copy.
func (v *view) failedByDamage(err error) bool { return err != nil && damaged(v.shards) }

// noteDamage logs and counts the damaged ones among shards. If it finds any, the caller must let go of them.
func (c *served) noteDamage(shards []*shard) (found bool) {
	for _, s := range shards {
		if s.Damaged() {
			c.worker.Logger.Error("the disk cache has a damaged copy of a snapshot, which will be downloaded again",
				"collection", c.name, "snapshot", s.Version, "shard", s.Number)
			c.worker.metrics.damage.Inc()
			found = true
		}
	}
	return found
}
