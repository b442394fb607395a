package query

import (
	"bytes"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/admit"
	"github.com/cairn-search/cairn/internal/worker/query/op"
)

// endpoint is one subject that a worker takes requests on.
type endpoint struct {
	*listener
	handler        op.Handler
	shard          int
	subject, label string
	sub            *nats.Subscription

	latency                  atomic.Pointer[prometheus.Observer] // nil until a request is answered, and in sleep
	requests, failures, busy atomic.Int64
	lastFailure              atomic.Pointer[protocol.Error]
}

// arrival is a request that has reached an endpoint.
type arrival struct {
	*endpoint
	msg       *nats.Msg
	ticket    admit.Ticket
	heartbeat *time.Timer
	concluded atomic.Bool
}

// receive runs on the inbox's goroutine, and never blocks it.
func (e *endpoint) receive(msg *nats.Msg) {
	queue := e.worker.queue
	if msg.Header.Get(protocol.ResendHeader) != "" && queue.Holds(func(held any) bool { return sameRequest(held.(*arrival).msg, msg) }) {
		e.sayWorking(msg.Reply)
		return
	}
	a := &arrival{endpoint: e, msg: msg}
	a.ticket = admit.Ticket{Request: a, Account: e.replica.Account, Arrived: time.Now(), Bytes: len(msg.Data)}
	if msg.Header.Get(protocol.HeartbeatHeader) != "" {
		a.heartbeat = time.AfterFunc(protocol.Heartbeat, a.beat)
	}
	if refusal := queue.Admit(&a.ticket); refusal != nil {
		a.conclude(refusal)
	}
}

// sameRequest reports whether two messages are copies of one request. It goes by the subject and the body as well as
// the caller's token, so that a caller who reuses a token cannot make another's request pass for a copy of its own.
func sameRequest(a, b *nats.Msg) bool {
	token := a.Header.Get(protocol.RequestHeader)
	return token == b.Header.Get(protocol.RequestHeader) && (token != "" || a.Reply == b.Reply) && a.Subject == b.Subject && bytes.Equal(a.Data, b.Data)
}

// beat tells a caller again and again that its request is in hand, until it is not.
func (a *arrival) beat() {
	if !a.concluded.Load() {
		a.sayWorking(a.msg.Reply)
		time.AfterFunc(protocol.Heartbeat, a.beat)
	}
}

// sayWorking keeps a caller from sending its request to another replica. So it is silent during a wake,
// which may be slow, while another replica may be awake.
func (e *endpoint) sayWorking(reply string) {
	if e.replica.Loaded() {
		_ = e.worker.NATS.PublishMsg(&nats.Msg{Subject: reply, Header: nats.Header{protocol.WorkingHeader: {"1"}}})
	}
}

// conclude counts a request, and sends its failure if it has one. If NATS is down the client sees silence, and asks again.
func (a *arrival) conclude(failed *protocol.Error) {
	if a.heartbeat != nil {
		a.concluded.Store(true)
		a.heartbeat.Stop()
	}
	metrics := &a.worker.metrics
	if failed != nil {
		_ = a.worker.NATS.PublishMsg(failed.Msg(a.msg.Reply))
		a.failures.Add(1)
		a.lastFailure.Store(failed)
		metrics.failures.WithLabelValues(a.replica.Name, a.label, string(failed.Code)).Inc()
	}
	took := time.Since(a.ticket.Arrived)
	a.requests.Add(1)
	a.busy.Add(int64(took))
	if a.latency.Load() == nil && a.replica.Loaded() {
		a.latency.Store(new(metrics.latency.WithLabelValues(a.replica.Name, a.label)))
	}
	if latency := a.latency.Load(); latency != nil {
		(*latency).Observe(took.Seconds())
	}
}
