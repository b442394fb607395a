package query

import (
	"context"
	"errors"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

func storeIsDown(context.Context, faultstore.Call) faultstore.Fault { return faultstore.Before }

func (w *world) incarnation() string { return w.source.Catalog().ID }

// recreate replaces the collection without a word to the workers, and returns the incarnation that is gone.
func (w *world) recreate(shards int) string {
	old := w.incarnation()
	w.silent = true
	must.OK(w, w.source.Drop(w.Context()))
	w.create(2, shards)
	return old
}

func (w *world) getFrom(incarnation string, request object) (protocol.GetReply, error) {
	msg := &nats.Msg{Subject: protocol.Subject(w.name, protocol.OpGet), Data: encode(request)}
	msg.Header = nats.Header{protocol.IncarnationHeader: {incarnation}}
	var reply *nats.Msg
	var err error
	// Nobody listens between one incarnation and the next, and clients try again.
	must.Eventually(w, "a worker listens", func() bool {
		reply, err = w.nc.RequestMsg(msg, must.Patience)
		return !errors.Is(err, nats.ErrNoResponders)
	})
	return decode[protocol.GetReply](reply, err)
}

func TestADroppedCollectionNeverAnswersForItsSuccessor(t *testing.T) {
	for about, cfg := range map[string]Config{"awake": {Poll: never}, "asleep": drowsy} {
		t.Run(about, func(t *testing.T) {
			w := newWorld(t).create(2, 1)
			before := w.put(row("a", 1, 1))
			p := w.start(cfg)
			if about == "asleep" {
				w.awaitSleep(p, 1)
			}
			p.store.Reset(storeIsDown)
			old := w.recreate(1)
			request := object{"id": "a", "after": w.put(row("a", 2, 2))}
			w.equal(request["after"], before)
			for _, named := range []string{w.incarnation(), old + protocol.Unsure} {
				_, err := w.getFrom(named, request)
				must.Be(w, err, protocol.Unavailable, "cannot read the store")
			}

			p.store.Reset(nil)
			for _, named := range []string{w.incarnation(), old + protocol.Unsure, ""} {
				reply := must.Get(w.getFrom(named, request))
				w.equal([]any{reply.Rows[0].Vector, reply.Incarnation}, []any{[]float32{2, 2}, w.incarnation()})
			}
			for _, named := range []string{old, old + "," + w.incarnation(), "no such thing"} {
				_, err := w.getFrom(named, request)
				must.Be(w, err, protocol.Recreated, "re-created")
			}

			// Offsets that are not reached are ingest's fault only if they are of this incarnation.
			unmet := object{"id": "a", "after": object{"0": 9}, "timeout_ms": 0}
			_, err := w.getFrom(old+protocol.Unsure, unmet)
			must.Be(w, err, protocol.Recreated)
			_, err = w.getFrom(w.incarnation()+protocol.Unsure, unmet)
			must.Be(w, err, protocol.Timeout, "ingest")
		})
	}
}

func TestTheIncarnationInServiceCostsNoReadOfTheStore(t *testing.T) {
	w := newWorld(t).create(2, 1)
	after := w.put(row("a", 1, 1))
	p := w.start(Config{Poll: never})
	w.equal(w.status(nil).Stale, false)
	p.store.Reset(storeIsDown)
	w.equal(len(must.Get(w.getFrom(w.incarnation(), object{"id": "a", "after": after})).Rows), 1)

	protocol.AnnounceCatalog(w.nc, name)
	must.Eventually(w, "it tells writers of its doubt", func() bool { return w.status(nil).Stale })
	p.store.Reset(nil)
	protocol.AnnounceCatalog(w.nc, name)
	must.Eventually(w, "the doubt ends", func() bool { return !w.status(nil).Stale })
}

func TestShardsOfTwoIncarnationsAreNeverJoined(t *testing.T) {
	w := newWorld(t).create(2, 2)
	w.fill(0, 20)
	behind := w.start(Config{Shards: []int{1}, Poll: never})
	behind.store.Reset(storeIsDown)
	w.recreate(2)
	w.fill(0, 5)
	ahead := w.start(Config{Shards: []int{0}, Poll: never})
	search := object{"vector": origin, "k": 100}
	must.Eventually(w, "each has refused as the one that asks the other", func() bool {
		w.refuses(protocol.OpSearch, search, protocol.Unavailable, "re-created")
		return behind.metric("request_seconds", "search") > 0 && ahead.metric("request_seconds", "search") > 0
	})
	behind.store.Reset(nil)
	must.Eventually(w, "it follows", func() bool {
		reply, err := ask[protocol.SearchReply](w, protocol.OpSearch, search)
		if err == nil {
			w.equal(len(reply.Results[0].Hits), 5)
		}
		return err == nil
	})
}
