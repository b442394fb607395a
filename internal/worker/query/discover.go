package query

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// inquiry asks for a look at a name that is not being served. RollCall, if set, awaits the answer.
type inquiry struct {
	name     string
	rollCall *nats.Msg
}

const (
	maxInquiries = 256
	// A listing costs more than a read, and new collections are announced.
	pollsPerListing = 5
	readyCheck      = 5 * time.Millisecond
)

func (w *worker) inquire(q inquiry) {
	select {
	case w.inquiries <- q:
	default: // the next listing will do, and a roll call is repeated
	}
}

func (w *worker) listenToAnnouncements() error {
	names := w.Collections
	if len(names) == 0 {
		names = []string{protocol.AnyCollection}
	}
	var err error
	for _, name := range names {
		err = errors.Join(err,
			w.listen(protocol.Subject(name, protocol.OpSegment), w.onSegment),
			w.listen(protocol.Subject(name, protocol.OpCatalog), func(msg *nats.Msg) { w.onChange(msg, nil) }),
			w.listen(protocol.Subject(name, protocol.OpWorkers), func(msg *nats.Msg) { w.onChange(msg, msg) }))
	}
	return err
}

func (w *worker) onSegment(msg *nats.Msg) {
	var s protocol.Segment
	if c := w.find(protocol.CollectionOf(msg.Subject)); c != nil && json.Unmarshal(msg.Data, &s) == nil {
		c.announce(s)
	}
}

// onChange handles a message after which the catalog is worth reading again.
func (w *worker) onChange(msg, rollCall *nats.Msg) {
	name := protocol.CollectionOf(msg.Subject)
	if c := w.find(name); c != nil {
		signal(c.changed)
		c.answerRollCall(rollCall)
	} else if protocol.CheckName(name) == nil {
		w.inquire(inquiry{name, rollCall})
	}
}

// signal wakes the reader of a channel with room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// discover starts to serve each collection that appears, for as long as life, until ctx ends.
func (w *worker) discover(ctx, life context.Context) {
	d := discoverer{worker: w, life: life, failures: map[string]string{}}
	listing := time.NewTimer(0)
	defer listing.Stop()
	var initial []*served
	var check <-chan time.Time
	for listed := false; ; {
		select {
		case <-ctx.Done():
			return
		case q := <-w.inquiries:
			_ = d.open(ctx, q) // it is logged, and the next listing tries again
		case <-listing.C:
			if !d.list(ctx) {
				listing.Reset(w.Poll)
				continue
			}
			listing.Reset(pollsPerListing * w.Poll)
			if !listed {
				listed, initial, check = true, w.all(), time.After(0)
			}
		case <-check:
			if initial = slices.DeleteFunc(initial, (*served).settled); len(initial) > 0 {
				check = time.After(readyCheck)
				continue
			}
			w.flush()
			w.Logger.Info("query worker is ready", "id", w.id)
			w.Ready(true)
		}
	}
}

type discoverer struct {
	*worker
	life     context.Context
	failures map[string]string // what was last logged about each name
}

// list opens every collection, and reports whether it could reach the store for each.
func (d *discoverer) list(ctx context.Context) bool {
	names, err := d.Collections, error(nil)
	if len(names) == 0 {
		names, err = collection.Names(ctx, d.Store)
	}
	d.note(ctx, "", "cannot list the collections", err)
	reached := err == nil
	for _, name := range names {
		err := d.open(ctx, inquiry{name: name})
		reached = reached && (err == nil || lasting(err))
	}
	return reached
}

func (d *discoverer) open(ctx context.Context, q inquiry) error {
	if c := d.find(q.name); c != nil {
		c.answerRollCall(q.rollCall)
		return nil
	}
	source, err := collection.Open(ctx, d.Store, q.name)
	answer := protocol.Worker{ID: d.id, State: protocol.Loading}
	switch {
	case err == nil:
		d.serve(d.life, source).answerRollCall(q.rollCall)
		q.rollCall = nil
	case errors.Is(err, collection.ErrNotFound):
		answer.State, err = protocol.Absent, nil
	case lasting(err):
		answer.Refused = err.Error()
		fallthrough
	default:
		answer.Problems = []string{err.Error()}
	}
	if q.rollCall != nil {
		respond(q.rollCall, answer)
	}
	d.note(ctx, q.name, "cannot open a collection", err)
	return err
}

// note logs a failure, unless it is the same as last time.
func (d *discoverer) note(ctx context.Context, name, what string, err error) {
	if err == nil {
		delete(d.failures, name)
	} else if ctx.Err() == nil && d.failures[name] != err.Error() {
		if len(d.failures) >= maxInquiries { // anybody can ask about any name
			clear(d.failures)
		}
		d.failures[name] = err.Error()
		d.Logger.Warn(what, "collection", name, "error", err)
	}
}

// lasting reports whether an error is about what the store holds, so that a retry would meet it again.
func lasting(err error) bool {
	return errors.Is(err, index.ErrCorrupt) || errors.Is(err, index.ErrNewerFormat)
}
