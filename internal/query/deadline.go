package query

import (
	"context"
	"sync"
	"time"
)

// lazyDeadline is a context with a deadline that starts no timer until somebody waits on it. Most
// requests only ever poll Err, and a timer would cost a good part of their time.
type lazyDeadline struct {
	context.Context
	at time.Time

	once   sync.Once
	timed  context.Context
	cancel context.CancelFunc
}

func (d *lazyDeadline) Deadline() (time.Time, bool) { return d.at, true }

func (d *lazyDeadline) Err() error {
	if err := d.Context.Err(); err != nil || time.Until(d.at) > 0 {
		return err
	}
	return context.DeadlineExceeded
}

func (d *lazyDeadline) Done() <-chan struct{} {
	d.once.Do(func() { d.timed, d.cancel = context.WithDeadline(d.Context, d.at) })
	return d.timed.Done()
}

// stop frees the timer, if there is one. Nobody may use d afterwards.
func (d *lazyDeadline) stop() {
	if d.cancel != nil {
		d.cancel()
	}
}
