package query

import (
	"cmp"
	"context"
	"errors"
	"runtime/debug"
	"sync"

	"github.com/cairn-search/cairn/internal/protocol"
)

// task is the memory that answering a request needs.
type task struct {
	*job
	protocol.Request
	// body is the request as it is parsed and sent to other shards: the client's, with any keys that this worker has added.
	body []byte
	// ctx ends when the request's time is up, the collection is dropped, or the worker stops.
	ctx context.Context
	// patient has no deadline, and is set while the request is outside the pool. It and ctx then also end
	// if the request is pushed out.
	patient  context.Context
	deadline polledDeadline
	out      []byte
	chosen   [][]any // the groups of each query, if they have yet to be filled
	reserved int64   // of the worker's largeReplies
}

var tasks = sync.Pool{New: func() any { return new(task) }}

// A task that handled more than this is not reused, so that one large request leaves nothing behind.
const reusableBytes = 128 << 10

// work is one member of the pool.
func (w *worker) work() {
	for j := range w.queue {
		w.admission.move(j, running)
		t := tasks.Get().(*task)
		t.job, t.body = j, j.msg.Data
		w.attempt(t, w.begin)
	}
}

// errHandedOn means that another goroutine now has the task.
var errHandedOn = errors.New("handed on")

// attempt runs step, and ends the request with its outcome.
func (w *worker) attempt(t *task, step func(*task) error) {
	err := w.recovering(t, step)
	if errors.Is(err, errHandedOn) {
		return
	}
	if err == nil {
		err = t.send()
	}
	w.largeReplies.Release(t.reserved)
	t.reserved = 0
	w.conclude(t.job, w.failure(t, err))
	w.admission.finish(t.job)
	if len(t.body)+cap(t.out) <= reusableBytes {
		t.job, t.body, t.ctx, t.patient, t.deadline.Context = nil, nil, nil, nil, nil
		tasks.Put(t)
	}
}

// recovering keeps one request from taking every collection down with it.
func (w *worker) recovering(t *task, step func(*task) error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			w.Logger.Error("a request panicked", "collection", t.served.name, "panic", p, "stack", string(debug.Stack()))
			err = protocol.Errorf(protocol.Internal, "the query worker failed: see its log")
		}
	}()
	return step(t)
}

// begin answers a request that needs nothing but this worker's memory, and hands any other on.
func (w *worker) begin(t *task) error {
	if refusal := t.parse(); refusal != nil {
		return refusal
	}
	t.ctx = t.served.ctx
	if t.Timeout > 0 {
		t.deadline = polledDeadline{t.ctx, t.arrived.Add(t.Timeout)}
		t.ctx = &t.deadline
	}
	v := t.served.acquire()
	if v != nil {
		defer v.release()
	}
	mayBeDropped := v == nil || !t.named().Only(t.served.id)
	next := fanningOut
	if mayBeDropped || t.Snapshot != 0 || t.LargeFilter != nil || t.needsMean() || !v.position.Offsets.Covers(t.After) {
		next = waiting
	} else if t.shard != allShards || len(t.served.remote) == 0 {
		if err := t.answer(v); !v.failedByDamage(err) {
			return err
		}
		next = waiting // for a new copy
	}
	if !w.admission.move(t.job, next) {
		return errOverloaded
	}
	if t.large() {
		t.Shed()
	}
	if mayBeDropped {
		go w.attempt(t, w.answerFromCurrent)
	} else {
		go w.attempt(t, w.waitAndAnswer)
	}
	return errHandedOn
}

func (t *task) parse() *protocol.Error {
	if t.shard != allShards || len(t.body) > len(t.msg.Data) {
		return t.ParseRelayed(t.op, t.body)
	}
	return t.Parse(t.op, t.body)
}

// setBody replaces the body of a request that is outside the pool.
func (t *task) setBody(body []byte) error {
	t.body = body
	if refusal := t.parse(); refusal != nil {
		return refusal
	}
	if t.large() {
		t.Shed()
	}
	return nil
}

// Up to this size, the parsed form of a request is too small to be worth parsing it twice.
const smallRequestBytes = 4 << 10

// large reports whether a request waits as JSON, which is what admission counts, and is parsed twice.
func (t *task) large() bool { return len(t.body) > smallRequestBytes }

// answerFromCurrent is for a request that found its collection asleep, or that names another incarnation. The store
// may show that the collection was dropped long ago, and the request is then meant for whichever has the name now.
func (w *worker) answerFromCurrent(t *task) error {
	for {
		err := w.waitAndAnswer(t)
		if err == nil || !t.served.dropped() {
			return err
		}
		next, err := t.successor()
		if err != nil {
			return err
		}
		w.admission.redirect(t.job, next)
		if err := t.setBody(t.msg.Data); err != nil {
			return err
		}
	}
}

// waitAndAnswer has a goroutine to itself, so that waiting does not hold up the pool.
func (w *worker) waitAndAnswer(t *task) error {
	patient, end := context.WithCancel(t.served.ctx)
	defer end()
	defer context.AfterFunc(t.held, end)()
	t.ctx, t.patient = patient, patient
	if t.Timeout > 0 {
		var cancel context.CancelFunc
		t.ctx, cancel = context.WithDeadline(patient, t.deadline.at)
		defer cancel()
	}
	if err := t.checkIncarnation(); err != nil {
		return err
	}
	if t.needsMean() {
		if err := w.addMean(t); err != nil {
			return err
		}
	}
	if err := w.gather(t); err != nil || len(t.chosen) == 0 {
		return err
	}
	return w.fillGroups(t)
}

// gather answers from this worker's shards and the others.
func (w *worker) gather(t *task) error {
	t.chosen = nil
	others := w.fanOut(t)
	defer others.abandon()
	if err := t.withView(func(v *view) error { return w.answerInTurn(t, v) }); err != nil {
		return err
	}
	// The other shards' replies will be about as large as this one.
	if n := len(others.shards); n > 0 && !w.admission.grow(t.job, (n+1)*len(t.out)) {
		return errOverloaded
	}
	if len(others.shards) == 0 {
		return nil
	}
	g, err := others.wait(t)
	if err != nil {
		return err
	}
	return t.merge(g)
}

// withView calls read with the view that the request asks for. It tries once more if that finds damage, since
// awaitView then waits for a new copy.
func (t *task) withView(read func(*view) error) error {
	once := func() (damaged bool, _ error) {
		v, err := t.awaitView()
		if err != nil {
			return false, err
		}
		defer v.release()
		err = read(v)
		return v.failedByDamage(err), err
	}
	damaged, err := once()
	if damaged {
		_, err = once()
	}
	return err
}

// answerInTurn answers from v, once the worker has room.
func (w *worker) answerInTurn(t *task, v *view) error {
	if size := min(int64(len(t.LargeFilter)), w.filterBytes()); size > 0 {
		if err := w.filters.Acquire(t.ctx, size); err != nil {
			return err
		}
		defer w.filters.Release(size)
	}
	if err := w.slots.Acquire(t.ctx, 1); err != nil {
		return err
	}
	defer w.slots.Release(1)
	if t.large() {
		defer t.Shed()
		if refusal := cmp.Or(t.parse(), t.ParseLargeFilter()); refusal != nil {
			return refusal
		}
	}
	return t.answer(v)
}

// failure turns an error into what the client is told.
func (w *worker) failure(t *task, err error) *protocol.Error {
	if err == nil {
		return nil
	}
	if t.held != nil && t.held.Err() != nil {
		return errOverloaded
	}
	if known, ok := errors.AsType[*protocol.Error](err); ok {
		return known
	}
	if gone, ok := errors.AsType[*protocol.Error](context.Cause(t.served.ctx)); ok {
		return gone
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return protocol.Errorf(protocol.Timeout, "no answer within timeout_ms (%d)", t.Wait.Milliseconds())
	}
	w.Logger.Error("a request failed", "collection", t.served.name, "op", t.op, "error", err)
	return protocol.Errorf(protocol.Internal, "%v", err)
}
