package rig

import (
	"context"
	"errors"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestFirstFailureEndsTheOtherSteps(t *testing.T) {
	r, first := new(Rig), errors.New("the first")
	r.Ctx, r.cancel = context.WithCancelCause(t.Context())
	must.Be(t, Catch(func() {
		r.InParallel(1000, 4, func(n int) {
			if n == 3 {
				Check(first)
			}
			<-r.Ctx.Done()
			Check(r.Ctx.Err())
		})
		t.Error("the workload went on")
	}), first)
}

func TestBugIsNotCaught(t *testing.T) {
	defer func() {
		if got := recover(); got != "a bug" {
			t.Errorf("got the panic %v", got)
		}
	}()
	Catch(func() { panic("a bug") })
}
