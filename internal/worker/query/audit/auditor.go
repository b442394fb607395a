// Package audit measures the recall that live searches get, and moves their effort until it meets the target.
//
// A [Ledger] keeps some of one collection's recent searches. The worker's [Auditor] takes a few at a time,
// finds their true neighbours by a scan, and repeats each at a ladder of efforts. The scan costs as much
// as many searches, so the ladder adds little, and each audit then tells what every effort would have
// given. The effort for a class of searches is read off the mean of its recent ladders. That is an
// estimate and not a feedback loop: it moves up or down in one step, and cannot oscillate.
//
// Queries stay in memory, and only until they are audited.
package audit

import (
	"context"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/pause"
)

// Auditor audits the searches of all a worker's collections in turn, within one budget.
type Auditor struct {
	share float64
	log   *slog.Logger
	wake  chan struct{}

	mu      sync.Mutex
	waiting []*Ledger // those with searches to audit, the next one first
}

// NewAuditor returns an auditor that takes up to a share of one core. With a share of 0 it audits
// nothing, and every search keeps the calibrated effort.
func NewAuditor(share float64, log *slog.Logger) *Auditor {
	return &Auditor{share: share, log: log, wake: make(chan struct{}, 1)}
}

// restAfter is how much CPU time is spent between rests. Waking a thread costs about as much as
// auditing a small collection, so short audits are done several at a time.
const restAfter = time.Millisecond

// Run audits until ctx ends.
func (a *Auditor) Run(ctx context.Context) {
	// The budget is in CPU time, which is counted by thread. Wall time would starve audits on a busy worker.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	rested := threadTime()
	for l := a.next(ctx); l != nil; l = a.next(ctx) {
		if a.auditSome(ctx, l) {
			a.enqueue(l)
		}
		if spent := threadTime() - rested; spent >= restAfter {
			rested += spent
			pause.For(ctx, time.Duration(float64(spent)*(1/a.share-1)))
		}
	}
}

// batch is how many searches are scanned for in a row. More would find the sketches in the cache more often, but
// keep a core longer at a time.
const batch = 8

// auditSome reports whether the ledger has more to audit. Like a request, an audit that panics must not
// take every collection down with it.
func (a *Auditor) auditSome(ctx context.Context, l *Ledger) (more bool) {
	samples, more := l.take(batch)
	defer func() {
		if p := recover(); p != nil {
			a.log.Error("an audit panicked", "panic", p)
		}
	}()
	_ = l.audit(ctx, samples, time.Now()) // it fails only if the collection is asleep, gone or damaged
	return more
}

// next waits for a ledger with a search to audit. It returns nil once ctx has ended.
func (a *Auditor) next(ctx context.Context) *Ledger {
	for ctx.Err() == nil {
		if l := a.dequeue(); l != nil {
			return l
		}
		select {
		case <-a.wake:
		case <-ctx.Done():
		}
	}
	return nil
}

func (a *Auditor) dequeue() *Ledger {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.waiting) == 0 {
		return nil
	}
	l := a.waiting[0]
	a.waiting = slices.Delete(a.waiting, 0, 1)
	return l
}

func (a *Auditor) enqueue(l *Ledger) {
	a.mu.Lock()
	a.waiting = append(a.waiting, l)
	a.mu.Unlock()
	select {
	case a.wake <- struct{}{}:
	default:
	}
}

// threadTime returns the CPU time that the calling thread has used.
func threadTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // fails only for a clock that does not exist
	return time.Duration(t.Nano())
}
