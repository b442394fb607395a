package query

import (
	"errors"
	"fmt"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestNoNumberOfStuckCollectionsFillsTheWaitingBudget(t *testing.T) {
	const queue, collections = 4, 12
	w := newWorld(t).create(2, 1)
	var stuck []*world
	for i := range collections {
		stuck = append(stuck, w.another(fmt.Sprint("stuck", i)).create(2, 1))
	}
	p := w.start(Config{Queue: queue, Poll: never})
	after := object{"after": object{"0": 1, "1": 1}}
	var subs []*nats.Subscription
	send := func(to *world) *nats.Subscription {
		subs = append(subs, to.send(protocol.OpStatus, after))
		must.Eventually(w, "each waits or is refused", func() bool {
			return p.metric("requests_in_flight", "waiting")+p.metric("errors_total", "overloaded") == float64(len(subs))
		})
		return subs[len(subs)-1]
	}
	for _, other := range stuck {
		for range queue {
			send(other)
		}
	}
	w.equal(p.metric("requests_in_flight", "waiting"), 2.0*queue)
	_, err := decode[object](subs[0].NextMsg(must.Patience))
	must.Be(w, err, protocol.Overloaded)

	healthy := send(w)
	w.fill(0, 10)
	w.equal(must.Get(decode[protocol.Status](healthy.NextMsg(must.Patience))).Rows, 10)
	for _, other := range stuck {
		other.fill(0, 10)
	}
}

func TestARequestDoesNotWaitForAStoppedPartition(t *testing.T) {
	w := newWorld(t).create(2, 1)
	stored := w.fill(0, 10)
	must.OK(w, w.source.MarkStopped(w.Context(), collection.Stop{Partition: 1, Offset: stored[1], Reason: "Kafka lost messages"}))
	w.start(Config{})
	// Its timeout is longer than the test waits.
	w.refuses(protocol.OpStatus, object{"after": object{"1": 2}, "timeout_ms": protocol.MaxTimeout.Milliseconds()}, protocol.Timeout, "Kafka lost messages")
	other := w.send(protocol.OpStatus, object{"after": object{"0": 2, "1": 1}})
	w.fill(10, 20)
	must.Get(decode[object](other.NextMsg(must.Patience)))
}

func TestOnlyATrueCopyCountsAsAResend(t *testing.T) {
	w := newWorld(t).create(2, 1)
	other := w.another("other").create(2, 1)
	p := w.start(Config{})
	send := func(to *world, token, id string) *nats.Subscription {
		sub := must.Get(w.nc.SubscribeSync(w.nc.NewInbox()))
		must.OK(w, w.nc.PublishMsg(&nats.Msg{
			Subject: protocol.Subject(to.name, protocol.OpGet), Reply: sub.Subject, Data: encode(object{"id": id, "after": object{"0": 1, "1": 1}}),
			Header: nats.Header{protocol.RequestHeader: {token}, protocol.ResendHeader: {"1"}},
		}))
		return sub
	}
	jobs := []*nats.Subscription{send(w, "x", "1"), send(w, "y", "1"), send(w, "x", "2"), send(other, "x", "1")}
	resend := send(w, "x", "1")
	w.equal(must.Get(resend.NextMsg(must.Patience)).Header.Get(protocol.WorkingHeader), "1")
	must.Eventually(w, "the others are jobs", func() bool { return p.metric("requests_in_flight", "waiting") == float64(len(jobs)) })
	w.fill(0, 10)
	other.fill(0, 10)
	for _, sub := range jobs {
		w.equal(len(must.Get(decode[protocol.GetReply](sub.NextMsg(must.Patience))).Rows), 1)
	}
	if _, err := resend.NextMsg(0); !errors.Is(err, nats.ErrTimeout) {
		t.Errorf("the copy took the answer: %v", err)
	}
}
