package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/stream"
)

// withOutcome is a failure, with what had been done by then.
type withOutcome struct {
	err     error
	outcome string
}

func (e withOutcome) Error() string { return e.err.Error() + "; " + e.outcome }
func (e withOutcome) Unwrap() error { return e.err }

// explain adds what to do to the errors that any command can meet.
func explain(ctx context.Context, err error, signsIn bool) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		stopped := errors.New("interrupted")
		if partial, ok := errors.AsType[withOutcome](err); ok {
			return withOutcome{stopped, partial.outcome}
		}
		return stopped
	case errors.Is(err, stream.ErrUnreachable) && !signsIn: // with sign-in, it may be the token server that is down
		return fmt.Errorf("%w; start 'cairn dev' and source its env file, or set --kafka or CAIRN_KAFKA", err)
	}
	return err
}
