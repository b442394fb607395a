package query

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/protocol"
)

// allShards is the shard of an endpoint that clients use.
const allShards = -1

// endpoint is one subject that a worker takes requests on.
type endpoint struct {
	served *served
	op     protocol.Op
	shard  int
	sub    *nats.Subscription

	latency                  atomic.Pointer[prometheus.Observer] // nil in sleep
	requests, failures, busy atomic.Int64
	lastFailure              atomic.Pointer[protocol.Error]
}

// receive runs on the inbox's goroutine, and never blocks it.
func (e *endpoint) receive(msg *nats.Msg) {
	w := e.served.worker
	if msg.Reply == "" {
		return
	}
	key := keyOf(msg)
	if msg.Header.Get(protocol.ResendHeader) != "" && w.admission.holds(key) {
		e.sayWorking(msg.Reply)
		return
	}
	j := &job{endpoint: e, msg: msg, arrived: time.Now(), key: key}
	if refusal := w.admission.admit(j); refusal != nil {
		w.conclude(j, refusal)
		return
	}
	if reply := msg.Reply; msg.Header.Get(protocol.HeartbeatHeader) != "" {
		time.AfterFunc(protocol.Heartbeat, func() { e.beat(key, reply) })
	}
	w.queue <- j // admission keeps room for it
}

// beat tells a caller again and again that its request is in hand, until it is not.
func (e *endpoint) beat(key requestKey, reply string) {
	if e.served.worker.admission.holds(key) {
		e.sayWorking(reply)
		time.AfterFunc(protocol.Heartbeat, func() { e.beat(key, reply) })
	}
}

// sayWorking keeps a caller from sending its request to another replica. So it is silent during a wake,
// which may be slow, while another replica may be awake.
func (e *endpoint) sayWorking(reply string) {
	if e.served.loaded() {
		_ = e.served.worker.NATS.PublishMsg(&nats.Msg{Subject: reply, Header: nats.Header{protocol.WorkingHeader: {"1"}}})
	}
}

// conclude counts a request, and sends its failure if it has one. If NATS is down the client sees silence, and asks again.
func (w *worker) conclude(j *job, failed *protocol.Error) {
	if failed != nil {
		_ = w.NATS.PublishMsg(failed.Msg(j.msg.Reply))
		j.failures.Add(1)
		j.lastFailure.Store(failed)
		w.metrics.failures.WithLabelValues(j.served.name, j.label(), string(failed.Code)).Inc()
	}
	took := time.Since(j.arrived)
	j.requests.Add(1)
	j.busy.Add(int64(took))
	if latency := j.latency.Load(); latency != nil {
		(*latency).Observe(took.Seconds())
	}
}

func (e *endpoint) label() string {
	if e.shard == allShards {
		return string(e.op)
	}
	return "shard_" + string(e.op)
}

// listen joins the collection's queue groups, unless it has done so before.
func (c *served) listen() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unsubscribed || len(c.endpoints) > 0 {
		return
	}
	shards := []int{allShards}
	if c.shardCount() > 1 {
		shards = append(slices.Clone(c.local), allShards)
	}
	for _, shard := range shards {
		for _, op := range protocol.Reads {
			e := &endpoint{served: c, op: op, shard: shard}
			if c.view != nil {
				e.timeRequests()
			}
			subject := protocol.Subject(c.name, op)
			if shard != allShards {
				subject = protocol.ShardSubject(c.name, shard, op)
			}
			if err := c.worker.inbox.add(c.worker.NATS, subject, e); err != nil {
				c.worker.Logger.Error("cannot take requests", "collection", c.name, "subject", subject, "error", err)
				return
			}
			c.endpoints = append(c.endpoints, e)
		}
	}
}

func (c *served) listening() []*endpoint {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.endpoints
}

// stopListening leaves the queue groups, and returns once the requests on their way have arrived.
func (c *served) stopListening() {
	c.mu.Lock()
	endpoints := c.endpoints
	c.endpoints, c.unsubscribed = nil, true
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	var drained []<-chan nats.SubStatus
	for _, e := range endpoints {
		if !c.worker.NATS.IsConnected() {
			_ = e.sub.Unsubscribe() // nothing is on its way
			continue
		}
		closed := e.sub.StatusChanged(nats.SubscriptionClosed)
		if err := e.sub.Drain(); err == nil {
			drained = append(drained, closed)
		}
	}
	for _, closed := range drained {
		select {
		case <-closed:
		case <-ctx.Done():
		}
	}
	c.worker.inbox.remove(endpoints)
}
