package watch

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

const (
	// maxPending bounds what is kept about names that came from outside, since anybody who can publish
	// to NATS can have any name checked.
	maxPending = 256
	// checkTimeout gives up on a hung request, so that a poll can try another. It leaves time for a large
	// catalog and its manifests.
	checkTimeout = 15 * time.Second
)

// entry is what a Watcher knows of one name. It stays while the name is present or has a check.
type entry struct {
	// present is whether the name was in the last listing, or may have had a collection since.
	present bool
	// tag is the one that was listed before the last check, or empty if that failed.
	tag string
	// A running check may have read the store already, so a request that comes meanwhile waits for another.
	running, next *check
}

// check is one look at a name, for everybody who asked before it began.
type check struct {
	name    string
	polled  bool   // a poll asked for it
	listed  bool   // and found a catalog
	tag     string // with this tag
	done    []func(error)
	pending int // its share of Watcher.pending

	// A poll waits for a check until it is over, or it or the check before it has run for overdueAfter.
	waiting     context.Context
	stopWaiting context.CancelFunc
	outcome     atomic.Pointer[error] // nil until it is over
}

func (c *check) isOver() bool { return c.outcome.Load() != nil }

// Check asks for a name to be checked ahead of the next poll, and does not wait. Done, if not nil, is
// told the outcome, which is no error if there is no such collection. The request is dropped, and done
// is never called, if the name is not watched or too many requests are pending. One without done for a
// name that has a catalog is never too many.
func (w *Watcher) Check(name string, done func(error)) {
	if protocol.CheckName(name) != nil || !w.cfg.includes(name) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	e := w.names[name]
	counts := done != nil || e == nil
	if counts && w.pending >= maxPending {
		return // the next poll finds a new collection
	}
	c := w.ask(name)
	if counts {
		c.pending++
		w.pending++
	}
	if done != nil {
		c.done = append(c.done, done)
	}
}

// checkChanged asks for a check of each name that differs from the listing before.
func (w *Watcher) checkChanged(tags map[string]string) (checks []*check) {
	w.mu.Lock()
	defer w.mu.Unlock()
	poll := func(name string) {
		c := w.ask(name)
		c.polled = true
		c.tag, c.listed = tags[name]
		w.names[name].present = c.listed
		checks = append(checks, c)
	}
	for name, e := range w.names {
		if _, listed := tags[name]; e.present && !listed { // a catalog may be deleted by hand
			poll(name)
		}
	}
	for name, tag := range tags {
		if e := w.names[name]; (e == nil || tag == "" || tag != e.tag) && w.cfg.includes(name) {
			poll(name)
		}
	}
	return checks
}

// await waits until each check is over or overdue, and returns their errors.
func await(ctx context.Context, checks []*check) (errs []error) {
	for _, c := range checks {
		select {
		case <-c.waiting.Done():
		case <-ctx.Done():
		}
	}
	for _, c := range checks {
		if err := c.outcome.Load(); err == nil {
			errs = append(errs, fmt.Errorf("collection %q: the store has not answered yet", c.name))
		} else if *err != nil {
			errs = append(errs, *err)
		}
	}
	return errs
}

// ask returns the name's next check. The caller holds w.mu.
func (w *Watcher) ask(name string) *check {
	e := w.names[name]
	if e == nil {
		e = &entry{}
		w.names[name] = e
	}
	if e.next != nil {
		return e.next
	}
	e.next = &check{name: name}
	e.next.waiting, e.next.stopWaiting = context.WithCancel(context.Background())
	switch {
	case e.running == nil && w.launch != nil:
		w.launch(name, e)
	case e.running != nil && e.running.waiting.Err() != nil:
		e.next.stopWaiting()
	}
	return e.next
}

// startChecking runs checks as they are asked for. Stop waits for them, and is to be called when ctx has ended.
func (w *Watcher) startChecking(ctx context.Context, worker Worker) (stop func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.launch = func(name string, e *entry) {
		w.checking.Go(func() {
			_ = w.gate.Do(ctx, func() error { return w.runNext(ctx, worker, name, e) }) // the check keeps the error
		})
	}
	for name, e := range w.names {
		w.launch(name, e)
	}
	return func() {
		w.mu.Lock()
		w.launch = nil
		w.mu.Unlock()
		w.checking.Wait()
	}
}

// runNext runs the check that e has waiting, and launches any that was asked for meanwhile.
func (w *Watcher) runNext(ctx context.Context, worker Worker, name string, e *entry) error {
	w.mu.Lock()
	c := e.next
	e.running, e.next = c, nil
	w.mu.Unlock()

	timer := time.AfterFunc(overdueAfter, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		c.stopWaiting()
		if e.running == c && e.next != nil {
			e.next.stopWaiting()
		}
	})
	found, err := w.look(ctx, worker, name)
	timer.Stop()
	if c.listed && !found && err == nil {
		w.cfg.dropped(name)
	}

	w.mu.Lock()
	switch {
	case err != nil:
		e.tag, e.present = "", e.present || c.polled
	case c.polled:
		e.tag = c.tag
	case found:
		e.present = true
	}
	e.running = nil
	w.pending -= c.pending
	if e.next != nil && w.launch != nil {
		w.launch(name, e)
	} else if e.next == nil && !e.present {
		delete(w.names, name)
	}
	w.mu.Unlock()

	c.outcome.Store(&err)
	c.stopWaiting()
	for _, done := range c.done {
		done(err)
	}
	return err
}

// look starts the collection that has this name, if the worker does not hold it, and reports whether there is one.
func (w *Watcher) look(ctx context.Context, worker Worker, name string) (found bool, _ error) {
	limited, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	held, err := worker.Holds(limited, name)
	if held || err != nil {
		w.logOnce(ctx, "cannot read the store", name, err)
		return held, err
	}
	c, err := collection.Open(limited, w.cfg.Store, name)
	if err == nil {
		worker.Start(ctx, c)
	} else if errors.Is(err, collection.ErrNotFound) {
		err = nil
	}
	w.logOnce(ctx, "cannot open a collection", name, err)
	return c != nil, err
}
