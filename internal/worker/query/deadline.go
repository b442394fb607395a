package query

import (
	"context"
	"time"
)

// polledDeadline adds a deadline to a context for code that only ever polls Err, as a search does.
// It needs no timer, so Done does not know of the deadline: whoever waits must use a real one.
type polledDeadline struct {
	context.Context
	at time.Time
}

func (d *polledDeadline) Err() error {
	if err := d.Context.Err(); err != nil || time.Until(d.at) > 0 {
		return err
	}
	return context.DeadlineExceeded
}
