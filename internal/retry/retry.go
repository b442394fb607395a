// Package retry is the one policy for trying again: waits that double up to a limit, with jitter.
//
// Retry at one layer only. A call that already retries inside is not wrapped in another loop with a limit of its own.
package retry

import (
	"context"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v7"
)

// Policy gives the first wait and the longest. Each wait is up to a quarter shorter or longer, so that callers
// who failed together do not come back together.
type Policy struct{ First, Longest time.Duration }

// Quick suits a call to a server while someone waits for the result.
var Quick = Policy{First: 20 * time.Millisecond, Longest: time.Second}

// Backoff is a run of waits. NextBackOff returns the next, and Reset starts again from the first.
type Backoff = backoff.ExponentialBackOff

// Start returns the policy's waits, for a caller that has a loop or a timer of its own.
func (p Policy) Start() *Backoff {
	return &Backoff{InitialInterval: p.First, MaxInterval: p.Longest, Multiplier: 2, RandomizationFactor: 0.25}
}

// Do calls try until it succeeds, or fails with an error for which again is false, and returns its last error.
// If ctx ends first, the error wraps both that one and the context's.
func (p Policy) Do(ctx context.Context, again func(error) bool, try func() error) error {
	var last error
	_, stopped := backoff.Retry(ctx, func() (none struct{}, _ error) {
		last = try()
		if last != nil && again(last) {
			return none, last
		}
		return none, nil
	}, backoff.WithBackOff(p.Start()), backoff.WithMaxElapsedTime(0))
	if stopped != nil {
		return fmt.Errorf("%w, after: %w", ctx.Err(), last)
	}
	return last
}

// For limits again to errors that come within patience of the first. The time runs from the first failure, so that
// one slow attempt cannot use it up. The result serves one call of [Policy.Do].
func For(patience time.Duration, again func(error) bool) func(error) bool {
	var deadline time.Time
	return func(err error) bool {
		if deadline.IsZero() {
			deadline = time.Now().Add(patience)
		}
		return again(err) && !time.Now().After(deadline)
	}
}
