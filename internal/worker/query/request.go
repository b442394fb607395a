package query

import (
	"context"
	"errors"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/admit"
	"github.com/cairn-search/cairn/internal/worker/query/op"
)

// request is an arrival that is being answered. It is the read's [op.Host].
type request struct {
	*arrival
	call op.Call
	// ctx ends when the request's time is up, the collection is dropped, or the worker stops.
	ctx      context.Context
	deadline polledDeadline
	// waitCtx has no deadline, and is set once the request has left the pool. It and ctx then also end if the
	// request is evicted, and cancel ends both.
	waitCtx context.Context
	cancel  func()

	mu       sync.Mutex
	reserved int64 // of the worker's largeReplies
}

var requests = sync.Pool{New: func() any { return new(request) }}

// A request that handled more than this is not reused, so that one large request leaves nothing behind.
const reusableBytes = 128 << 10

// work is one member of the pool, until the queue is closed or a request takes the goroutine out of the pool.
func (w *worker) work() {
	for inPool := true; inPool; {
		ticket := w.queue.Next()
		if ticket == nil {
			return
		}
		r := requests.Get().(*request)
		r.arrival = ticket.Request.(*arrival)
		r.conclude(r.failure(r.respond()))
		w.largeReplies.Release(r.reserved)
		w.queue.Finish(ticket)
		if inPool = r.inPool(); !inPool {
			r.cancel()
		}
		if r.call.Bytes() <= reusableBytes {
			r.call.Reset()
			*r = request{call: r.call}
			requests.Put(r)
		}
	}
}

func (r *request) inPool() bool { return r.waitCtx == nil }

// respond sends the reply, or returns why there is none. One request's panic must not take every collection down with it.
func (r *request) respond() (err error) {
	defer func() {
		if p := recover(); p != nil {
			r.worker.Logger.Error("a request panicked", "collection", r.replica.Name, "panic", p, "stack", string(debug.Stack()))
			err = protocol.Errorf(protocol.Internal, "the query worker failed: see its log")
		}
	}()
	c := &r.call
	c.Host, c.Replica, c.Shard, c.MessageBytes = r, r.replica, r.shard, int(r.worker.NATS.MaxPayload())
	if err := c.Parse(r.handler, r.msg.Data); err != nil {
		return err
	}
	c.Arrived, c.Incarnations = r.ticket.Arrived, c.Incarnations.Union(protocol.Incarnations(r.msg.Header.Get(protocol.IncarnationHeader)))
	reply, err := r.answer()
	if err != nil {
		return err
	}
	return r.send(reply)
}

// A filter of short values takes up to a hundred times its text, once parsed. So a longer one waits for its turn.
const largeFilterBytes = 16 << 10

func (r *request) answer() ([]byte, error) {
	c := &r.call
	if v := c.Replica.TryPin(&c.Want); v != nil {
		v.Release()
		if len(c.Filter) <= largeFilterBytes {
			r.deadline = polledDeadline{c.Replica.Context(), c.Arrived, c.Timeout}
			r.ctx = &r.deadline
			return c.Answer()
		}
	}
	// For a request that finds its collection asleep, or that names another incarnation, the store may show that
	// the collection was dropped long ago. The request is then meant for whichever has the name now.
	mayBeDropped := !c.Replica.Loaded() || !c.Incarnations.Only(c.Replica.Incarnation)
	for {
		reply, err := r.waitAndAnswer()
		if err == nil || !mayBeDropped || !c.Replica.Dropped() {
			return reply, err
		}
		if err := r.passToSuccessor(); err != nil {
			return nil, err
		}
	}
}

func (r *request) waitAndAnswer() ([]byte, error) {
	c := &r.call
	if err := r.park(c.Replica.Context(), admit.Waiting); err != nil {
		return nil, err
	}
	if err := c.Replica.CheckIncarnation(r.waitCtx, &c.Want); err != nil {
		return nil, err
	}
	return c.Answer()
}

func (r *request) passToSuccessor() error {
	c := &r.call
	if err := r.park(r.worker.stopping, admit.Waiting); err != nil {
		return err
	}
	next, err := c.Replica.Successor(r.waitCtx, &c.Want)
	if err != nil {
		return err
	}
	if len(next.Local) == 0 || c.Shard != op.AllShards && !slices.Contains(next.Local, c.Shard) {
		return protocol.Errorf(protocol.Unavailable, "collection %q was created again, with other shards", next.Name)
	}
	c.Replica = next
	return nil
}

// park readies the request to wait, for as long as parent lasts. If it is in the pool, a new goroutine takes its place there.
func (r *request) park(parent context.Context, stage admit.Stage) error {
	c := &r.call
	waitCtx, cancel := context.WithCancel(parent)
	if err := r.worker.queue.Park(&r.ticket, stage, c.Replica.Account, len(r.msg.Data)+c.Bytes(), cancel); err != nil {
		cancel()
		return err
	}
	if r.inPool() {
		r.worker.running.Go(r.worker.work)
	} else {
		r.cancel()
	}
	r.ctx, r.waitCtx, r.cancel = waitCtx, waitCtx, cancel
	if c.Timeout > 0 {
		ctx, stopTimer := context.WithDeadline(waitCtx, c.Arrived.Add(c.Timeout))
		r.ctx, r.cancel = ctx, func() {
			stopTimer()
			cancel()
		}
	}
	return nil
}

// failure turns an error into what the client is told.
func (r *request) failure(err error) *protocol.Error {
	if err == nil {
		return nil
	}
	if r.worker.queue.Evicted(&r.ticket) {
		return admit.ErrOverloaded
	}
	if known, ok := errors.AsType[*protocol.Error](err); ok {
		return known
	}
	if gone, ok := errors.AsType[*protocol.Error](context.Cause(r.call.Replica.Context())); ok {
		return gone
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return protocol.Errorf(protocol.Timeout, "no answer within timeout_ms (%d)", r.call.Wait.Milliseconds())
	}
	r.worker.Logger.Error("a request failed", "collection", r.replica.Name, "op", r.handler.Op, "error", err)
	return protocol.Errorf(protocol.Internal, "%v", err)
}

// polledDeadline adds a timeout, unless that is zero, to a context for code that only ever polls Err, as a search does.
// It needs no timer, so Done does not know of the deadline: whoever waits must use a real one.
type polledDeadline struct {
	context.Context
	start   time.Time
	timeout time.Duration
}

func (d *polledDeadline) Err() error {
	if err := d.Context.Err(); err != nil || d.timeout == 0 || time.Since(d.start) < d.timeout {
		return err
	}
	return context.DeadlineExceeded
}
