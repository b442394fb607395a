package query

import "container/list"

// A wait can be endless, so the stages that wait are shared out among the collections. One collection may hold up
// to the limit, and all of them twice that. When that is used up, a request takes the place of the oldest one of
// the collection that holds the most. So however many collections are stuck, another finds room.

// waits reports whether a stage is shared out.
func (s stage) waits() bool { return s == waiting || s == fanningOut }

// holders has the requests that each collection has in one stage, oldest first.
type holders map[*served]*list.List

func (h holders) add(j *job) {
	if h[j.served] == nil {
		h[j.served] = list.New()
	}
	j.place = h[j.served].PushBack(j)
}

func (h holders) remove(j *job) {
	jobs := h[j.served]
	jobs.Remove(j.place)
	if jobs.Len() == 0 {
		delete(h, j.served)
	}
}

// makeRoom reports whether a stage has room for more of a collection's requests, once others' have been pushed out.
func (a *admission) makeRoom(c *served, s stage) bool {
	return a.share(c, s, a.limit, func(t *tally) int { return t.count[s] }) && a.makeRoomForBytes(c, s)
}

func (a *admission) makeRoomForBytes(c *served, s stage) bool {
	return a.share(c, s, stageBytes, func(t *tally) int { return t.bytes[s] })
}

// share makes room by one measure.
func (a *admission) share(c *served, s stage, limit int, measure func(*tally) int) bool {
	own := measure(&c.usage.tally)
	if own >= limit {
		return false
	}
	for measure(&a.tally) >= 2*limit {
		var victim *job
		most := own
		for holder, jobs := range a.holders[s] {
			held, oldest := measure(&holder.usage.tally), jobs.Front().Value.(*job)
			if held > most || held == most && victim != nil && oldest.arrived.Before(victim.arrived) {
				victim, most = oldest, held
			}
		}
		if victim == nil {
			return false
		}
		a.place(victim, running) // it has only its refusal left to send
		victim.pushOut()
	}
	return true
}
