package collection

import "time"

// expireDeletes returns a new part's mark, and the stamp before which the part may forget deletes.
// Zero means that it may forget none.
//
// A delete must be remembered for keep, so that an older write that comes late cannot revive its row.
// Its stamp does not say how long it has been remembered: stamps come from producers, and in a backfill
// they are years old on arrival. So each part carries a mark, which says where the log stood at a time
// on a builder's clock. Once the mark is keep old, so is every delete before it in the log.
//
// Say that keep is a week, and the mark is from 1 March at offset 500. Builds before 8 March pass that
// mark on and forget nothing. The first one after may forget the deletes before offset 500, and sets a
// new mark.
//
// A build picks deletes by stamp and not by offset, so the result must be no higher than the stamp of
// any delete after the mark. Stamps never fall within a partition, so each partition that has had
// writes since lowers the result to the stamp that it had at the mark.
func expireDeletes(base *Part, covers Positions, now time.Time, keep time.Duration) (mark Mark, forgetBefore int64) {
	if base == nil {
		return Mark{now, covers}, 0
	}
	if now.Sub(base.Mark.At) < keep {
		return base.Mark, 0
	}
	forgetBefore = min(now.Add(-keep).UnixMilli(), base.Mark.Log.Total().Stamp+1)
	for p, pos := range covers {
		if then := base.Mark.Log.At(p); pos.Writes > then.Writes {
			forgetBefore = min(forgetBefore, then.Stamp)
		}
	}
	return Mark{now, covers}, forgetBefore
}
