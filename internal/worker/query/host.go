package query

import (
	"context"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/admit"
	"github.com/cairn-search/cairn/internal/worker/query/replica"
)

// View runs read at once if the request is in the pool, and otherwise in its turn. After damage it tries once more,
// since Pin then waits for a new copy.
func (r *request) View(read func(context.Context, *replica.View) error) error {
	for damaged := false; ; damaged = true {
		v, err := r.pin(damaged)
		if err != nil {
			return err
		}
		if again, err := r.readAndRelease(v, read); !again || damaged {
			return err
		}
	}
}

func (r *request) pin(damaged bool) (*replica.View, error) {
	c := &r.call
	if !damaged {
		if v := c.Replica.TryPin(&c.Want); v != nil {
			return v, nil
		}
	}
	if err := r.leavePool(admit.Waiting); err != nil {
		return nil, err
	}
	return c.Replica.Pin(r.waitCtx, &c.Want)
}

func (r *request) leavePool(stage admit.Stage) error {
	if !r.inPool() {
		return nil
	}
	return r.park(r.call.Replica.Context(), stage)
}

func (r *request) readAndRelease(v *replica.View, read func(context.Context, *replica.View) error) (damaged bool, _ error) {
	defer v.Release()
	w := r.worker
	if size := min(int64(len(r.call.Filter)), w.filterBytes()); size > largeFilterBytes {
		if err := w.filters.Acquire(r.ctx, size); err != nil {
			return false, err
		}
		defer w.filters.Release(size)
	}
	if !r.inPool() {
		if err := w.slots.Acquire(r.ctx, 1); err != nil {
			return false, err
		}
		defer w.slots.Release(1)
	}
	err := read(r.ctx, v)
	return err != nil && v.Damaged(), err
}

// Cores is the request's own, and those that the pool's others are not using.
func (r *request) Cores() int {
	others := r.worker.queue.Counts()[admit.Running]
	if r.inPool() {
		others--
	}
	return max(r.worker.Concurrency/poolPerCore-others, 1)
}

func (r *request) FanOut() (context.Context, error) {
	err := r.leavePool(admit.FanningOut)
	return r.ctx, err
}

func (r *request) Hold(bytes int) error { return r.worker.queue.Grow(&r.ticket, bytes) }

func (r *request) Ask(ctx context.Context, shard int, op protocol.Op, body []byte) ([]byte, error) {
	// NATS picks a replica at random for each copy, so a paused one is soon passed over.
	patience := protocol.Patience{Resend: 100 * time.Millisecond, Silence: 5 * time.Second, Refusals: 6, Heartbeats: true, Parts: r.takesParts()}
	if r.call.AllowPartial { // a request that can do without a shard should not wait long for it
		patience.Silence = 2 * time.Second
	}
	return r.worker.caller.Call(ctx, protocol.ShardSubject(r.replica.Name, shard, op), body, "", patience)
}

func (r *request) takesParts() bool { return r.msg.Header.Get(protocol.PartsHeader) != "" }

// reserveStep keeps a large reply from taking the worker's budget's lock for each hit.
const reserveStep = 1 << 20

func (r *request) Fit(size int) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case int64(size) <= r.reserved:
		return nil
	case !r.takesParts():
		return r.tooLarge()
	case size > protocol.MaxReply:
		return protocol.Errorf(protocol.ReplyTooLarge, "the reply is too large: the limit is %d MiB; ask for fewer fields, or a smaller k", protocol.MaxReply>>20)
	}
	more := int64(min(size+reserveStep, protocol.MaxReply)) - r.reserved
	if !r.worker.largeReplies.TryAcquire(more) {
		return admit.ErrOverloaded
	}
	r.reserved += more
	return nil
}

func (r *request) tooLarge() error {
	return protocol.Errorf(protocol.ReplyTooLarge,
		"the reply is too large: the limit is the NATS max_payload of %d bytes; ask for fewer queries, ids or fields, or a smaller k",
		r.worker.NATS.MaxPayload())
}

// send publishes a reply. If NATS is down the client sees silence, and asks again.
func (r *request) send(reply []byte) error {
	w := r.worker
	if len(reply) <= r.call.MessageBytes {
		if errors.Is(w.NATS.Publish(r.msg.Reply, reply), nats.ErrMaxPayload) { // a new server has a lower limit
			return r.tooLarge()
		}
		return nil
	}
	if err := r.Fit(len(reply)); err != nil {
		return err
	}
	// The reply and its share of the budget outlive the request.
	reserved := r.reserved
	r.reserved = 0
	r.call.GiveUpReply()
	return protocol.ReplyInParts(r.call.Replica.Context(), w.NATS, r.msg, reply, func() { w.largeReplies.Release(reserved) })
}
