package retry

import (
	"context"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"
)

func passes(err error) bool { return errors.Is(err, io.ErrUnexpectedEOF) }

func TestDoReturnsTheFirstResultThatIsNotWorthAnotherTry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, final := range []error{nil, io.ErrClosedPipe} {
			tries := 0
			err := Quick.Do(t.Context(), passes, func() error {
				tries++
				if tries < 4 {
					return io.ErrUnexpectedEOF
				}
				return final
			})
			if !errors.Is(err, final) || tries != 4 {
				t.Errorf("got %v after %d tries, want %v after 4", err, tries, final)
			}
		}
	})
}

func TestPatienceRunsFromTheFirstFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, slow := time.Now(), time.Hour
		err := Quick.Do(t.Context(), For(time.Minute, passes), func() error {
			time.Sleep(slow)
			slow = 0
			return io.ErrUnexpectedEOF
		})
		if spent := time.Since(start) - time.Hour; !passes(err) || spent < time.Minute || spent > time.Minute+2*Quick.Longest {
			t.Errorf("got %v, %v after the first failure", err, spent)
		}
	})
}

func TestAnEndedContextGivesBothErrors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		err := Quick.Do(ctx, passes, func() error { return io.ErrUnexpectedEOF })
		if !errors.Is(err, context.DeadlineExceeded) || !passes(err) {
			t.Errorf("got %v", err)
		}
	})
}
