package query

import (
	"context"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/query/op"
	"github.com/cairn-search/cairn/internal/worker/query/replica"
)

// listener is the endpoints of one replica.
type listener struct {
	worker    *worker
	replica   *replica.Replica
	endpoints []*endpoint
}

func (w *worker) newListener(r *replica.Replica) replica.Listener {
	return &listener{worker: w, replica: r}
}

// Open joins the collection's queue groups: those of its shards first, so that no fan-out finds them empty.
func (l *listener) Open() {
	r := l.replica
	if len(r.Local)+len(r.Remote) > 1 {
		for _, shard := range r.Local {
			for _, h := range op.Rounds {
				l.add(&endpoint{handler: h, shard: shard, subject: protocol.ShardSubject(r.Name, shard, h.Op), label: "shard_" + string(h.Op)})
			}
		}
	}
	for _, h := range op.Reads {
		l.add(&endpoint{handler: h, shard: op.AllShards, subject: protocol.Subject(r.Name, h.Op), label: string(h.Op)})
	}
}

func (l *listener) add(e *endpoint) {
	e.listener = l
	if err := l.worker.inbox.add(l.worker.NATS, e); err != nil {
		l.worker.Logger.Error("cannot take requests", "collection", l.replica.Name, "subject", e.subject, "error", err)
		return
	}
	l.endpoints = append(l.endpoints, e)
}

// Sleep drops the histograms. They have some eighty series, which for thousands of collections would cost
// more to keep and to scrape than all else.
func (l *listener) Sleep() {
	for _, e := range l.endpoints {
		e.latency.Store(nil)
		l.worker.metrics.latency.DeleteLabelValues(l.replica.Name, e.label)
	}
}

// Close leaves the queue groups, and returns once the requests on their way have arrived.
func (l *listener) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	var drained []<-chan nats.SubStatus
	for _, e := range l.endpoints {
		if !l.worker.NATS.IsConnected() {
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
	l.worker.inbox.remove(l.endpoints)
	if l.replica.Dropped() {
		l.Sleep()
		l.worker.metrics.failures.DeletePartialMatch(prometheus.Labels{"collection": l.replica.Name})
	}
}
