// Package audit measures the recall that live searches get, and raises the effort of any kind that misses its target.
//
// A [Ledger] keeps some of one collection's recent searches, by kind. The worker's [Auditor] takes them from each kind
// in turn, finds their true neighbours by a scan, and repeats them. Nothing lowers an effort, so what one client asks
// never takes recall from another.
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

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/pause"
)

// Auditor audits the searches of all a worker's collections in turn, within one budget.
type Auditor struct {
	// Misset, if set, gives each search its [index.Query.Effort]. It is how tests give audits a miss to find.
	Misset func(*index.Query) float64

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
	for rested := threadTime(); ctx.Err() == nil; {
		if l := a.dequeue(); l == nil {
			select {
			case <-a.wake:
			case <-ctx.Done():
			}
		} else if a.auditOne(ctx, l) {
			a.enqueue(l)
		}
		if spent := threadTime() - rested; spent >= restAfter {
			rested += spent
			pause.For(ctx, time.Duration(float64(spent)*(1/a.share-1)))
		}
	}
}

// auditOne reports whether the ledger had a search to audit. Like a request, an audit that panics must not
// take every collection down with it.
func (a *Auditor) auditOne(ctx context.Context, l *Ledger) (had bool) {
	s, had := l.take()
	defer func() {
		if p := recover(); p != nil {
			a.log.Error("an audit panicked", "panic", p)
		}
	}()
	if had {
		_ = l.audit(ctx, s, time.Now()) // it fails only if the collection is asleep, gone or damaged
	}
	return had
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
	if !slices.Contains(a.waiting, l) {
		a.waiting = append(a.waiting, l)
	}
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
