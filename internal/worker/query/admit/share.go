package admit

import "time"

// A wait can be endless, so the stages that wait are shared out among the collections. One collection may hold up
// to the limit, and all of them twice that. When that is used up, a request takes the place of the oldest one of
// the collection that holds the most. So however many collections are stuck, another finds room.

// Account is what one collection has of a queue's requests.
type Account struct {
	queue *Queue
	load  load
	last  time.Time
}

// NewAccount returns an account with no requests.
func (q *Queue) NewAccount() *Account { return &Account{queue: q} }

// Usage reports whether a request is in hand, and when the newest arrived.
func (a *Account) Usage() (busy bool, last time.Time) {
	a.queue.mu.Lock()
	defer a.queue.mu.Unlock()
	return a.load != load{}, a.last
}

// IfUnusedSince calls f if no request is in hand, and none has come after last. None is admitted meanwhile.
func (a *Account) IfUnusedSince(last time.Time, f func()) bool {
	a.queue.mu.Lock()
	defer a.queue.mu.Unlock()
	unused := a.load == load{} && a.last.Equal(last)
	if unused {
		f()
	}
	return unused
}

// Park takes a request that now holds so many bytes to a stage that waits, on an account, if there is room. Interrupt
// is called if another collection's request then takes its place.
func (q *Queue) Park(t *Ticket, to Stage, account *Account, bytes int, interrupt func()) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if t.evicted || !q.makeRoom(account, to, q.limit, func(l *load) int { return l.count[to] }) || !q.makeRoomForBytes(account, to) {
		return ErrOverloaded
	}
	q.leave(t)
	if account != t.Account {
		t.Account, account.last = account, time.Now()
	}
	t.Bytes, t.interrupt = bytes, interrupt
	q.enter(t, to)
	return nil
}

// Grow counts more bytes for a parked request, if its stage has room.
func (q *Queue) Grow(t *Ticket, bytes int) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if t.evicted || !q.makeRoomForBytes(t.Account, t.stage) {
		return ErrOverloaded
	}
	q.count(t, -1)
	t.Bytes += bytes
	q.count(t, 1)
	return nil
}

// Evicted reports whether another request has taken this one's place.
func (q *Queue) Evicted(t *Ticket) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return t.evicted
}

func (q *Queue) makeRoomForBytes(a *Account, s Stage) bool {
	return q.makeRoom(a, s, stageBytes, func(l *load) int { return l.bytes[s] })
}

// makeRoom reports whether a stage has room for more of an account's requests by one measure, once others' have been evicted.
func (q *Queue) makeRoom(a *Account, s Stage, limit int, measure func(*load) int) bool {
	own := measure(&a.load)
	for own < limit && measure(&q.total) >= 2*limit {
		var victim *Ticket
		for e, most := q.tickets[s].Front(), own; e != nil; e = e.Next() {
			if t := e.Value.(*Ticket); measure(&t.Account.load) > most {
				victim, most = t, measure(&t.Account.load)
			}
		}
		if victim == nil {
			return false
		}
		q.leave(victim)
		q.enter(victim, Running) // it has only its refusal left to send
		victim.evicted = true
		victim.interrupt()
	}
	return own < limit
}
