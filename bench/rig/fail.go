package rig

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"
)

// No figure means anything after a failure, so a workload ends at its first one, as a test does at t.Fatal. The failure
// unwinds as a panic, through the deferred calls that stop the processes, up to [Catch].
type failure struct{ err error }

// Check ends the workload if there is an error.
func Check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// Must returns a call's result, or ends the workload with its error.
func Must[T any](value T, err error) T {
	Check(err)
	return value
}

// Failf ends the workload.
func Failf(format string, args ...any) { Check(fmt.Errorf(format, args...)) }

// Catch returns the error that ends do, if one does. Any other panic is a bug, and goes on.
func Catch(do func()) (err error) {
	defer func() {
		caught := recover()
		if f, ok := caught.(failure); ok {
			err = f.err
		} else if caught != nil {
			panic(caught)
		}
	}()
	do()
	return nil
}

// Group is goroutines that may fail. The first failure ends the rig's context, and so the others.
type Group struct {
	rig   *Rig
	steps errgroup.Group
}

// NewGroup returns an empty group.
func (r *Rig) NewGroup() *Group { return &Group{rig: r} }

// Go starts a step.
func (g *Group) Go(step func()) {
	g.steps.Go(func() error {
		if err := Catch(step); err != nil {
			g.rig.cancel(err)
		}
		return nil
	})
}

// Wait waits for the steps, and then fails if one did.
func (g *Group) Wait() {
	Check(g.steps.Wait())
	Check(context.Cause(g.rig.Ctx))
}

// InParallel does count jobs, some at once.
func (r *Rig) InParallel(count, atOnce int, do func(n int)) {
	g := r.NewGroup()
	g.steps.SetLimit(atOnce)
	for n := 0; n < count && r.Ctx.Err() == nil; n++ {
		g.Go(func() { do(n) })
	}
	g.Wait()
}
