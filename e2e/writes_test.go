package e2e

import (
	"bytes"
	"maps"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// This file has the model test's writes through the client. What each promises is checked apart from the messages that it sends.

// readBack tells the model of a client's messages. It needs their places in the log, to order them among the other writes.
func (h *history) readBack(receipt client.Receipt) {
	for partition, end := range receipt.Offsets {
		for r := h.stack.kafka.NewReader(h.Topic, int(partition), h.written.Offsets[partition]); r.Offset() < end; {
			for _, m := range must.Get(r.Fetch(h.t.Context(), 0)) {
				rows, _, err := (arrowio.Topic{Schema: h.Schema}).Decode(nil, m.Value)
				must.OK(h.t, err)
				h.apply(m.Partition, m.Offset, m.Time, rows)
				h.clock = max(h.clock, m.Time.Sub(h.epoch).Milliseconds())
			}
		}
	}
	h.written.Merge(receipt)
}

// wantLive checks the model, which the next check holds the collection to.
func (h *history) wantLive(after string, want map[string]index.Row) {
	h.t.Helper()
	for id := range h.winners {
		got, want := h.live[id], want[id]
		if got.ID != want.ID || !slices.Equal(got.Vector, want.Vector) || fieldsJSON(h.t, got.Fields) != fieldsJSON(h.t, want.Fields) {
			h.t.Fatalf("after %s, the log gives %q the row %+v, want %+v", after, id, got, want)
		}
	}
}

// patchByClient reaches the rows that are in the partition to which the client sends their ids.
func (h *history) patchByClient() {
	want, patches := maps.Clone(h.live), make([]index.Row, 1+h.rng.IntN(hotIDs))
	for i := range patches {
		patches[i] = h.patch(h.anyID())
		id := patches[i].ID
		if old, live := want[id]; live && h.winners[id].partition() == protocol.PartitionOf(id, h.Partitions) {
			want[id] = patched(old, patches[i])
		}
	}
	h.readBack(must.Get(h.stack.client.Patch(h.t.Context(), h.Name, patches)))
	h.wantLive("a patch", want)
}

// deleteByID follows a producer whose clock is ahead of the client's, which must not save its rows.
func (h *history) deleteByID() {
	h.clock = max(h.clock, (time.Since(h.epoch) + 5*time.Second).Milliseconds())
	rows := []index.Row{h.write(h.rng.IntN(hotIDs)), h.write(h.rng.IntN(h.ids))}
	h.deliver(delivery{h.rng.IntN(h.Partitions), h.clock, rows})
	ids, want := []string{rows[0].ID, rows[1].ID, strconv.Itoa(h.anyID())}, maps.Clone(h.live)
	for _, id := range ids {
		delete(want, id)
	}
	h.readBack(must.Get(h.stack.client.Delete(h.t.Context(), h.Name, ids...)))
	h.wantLive("a delete", want)
}

// deleteByFilter gives the client no receipt, though the last write has only just been acknowledged. Between its listing
// and its deletes, some of the rows are written again. Those must stay, whether or not they still pass.
func (h *history) deleteByFilter() {
	h.resumeIngest()
	h.unroutedWrite()
	filter, passing := h.filter()
	for len(passing) == 0 && len(h.live) > 0 || len(passing) > hotIDs {
		filter, passing = h.filter()
	}

	gate := &pageGate{listed: make(chan struct{}), open: make(chan struct{})}
	conn := must.Get(h.stack.NATS.Dial("test", nats.Timeout(must.Patience), nats.SetCustomDialer(gate)))
	defer conn.Close()
	deleter, open := h.stack.newClient(h.t, conn), sync.OnceFunc(func() { close(gate.open) })
	defer deleter.Close()
	defer open()
	var n int
	var receipt client.Receipt
	done := make(chan error, 1)
	go func() {
		var err error
		n, receipt, err = deleter.DeleteWhere(h.t.Context(), h.Name, map[string]any{"$and": []any{filter}, "id": map[string]bool{"$exists": true}})
		done <- err
	}()
	select {
	case <-gate.listed:
	case err := <-done:
		h.t.Fatalf("the delete by %v ended without a listing: %v", filter, err)
	}
	var gone []string
	for _, r := range passing {
		id := must.Get(strconv.Atoi(r.ID))
		if renewals, choice := []index.Row{r, h.write(id), h.patch(id)}, h.rng.IntN(6); choice < len(renewals) {
			h.deliver(delivery{h.winners[r.ID].partition(), h.tick(), renewals[choice : choice+1]})
		} else {
			gone = append(gone, r.ID)
		}
	}
	want := maps.Clone(h.live)
	for _, id := range gone {
		delete(want, id)
	}
	open()
	must.OK(h.t, <-done)
	if n != len(passing) {
		h.t.Fatalf("the delete by %v listed %d rows, and %d pass", filter, n, len(passing))
	}
	h.readBack(receipt)
	h.wantLive("a delete by filter", want)
	h.check()
}

// pageGate is a connection to NATS that holds back the first page of a listing until open is closed.
type pageGate struct {
	net.Conn
	listed, open chan struct{}
	once         sync.Once
}

func (g *pageGate) Dial(network, address string) (_ net.Conn, err error) {
	g.Conn, err = net.Dial(network, address)
	return g, err
}

func (g *pageGate) Read(p []byte) (int, error) {
	n, err := g.Conn.Read(p)
	if bytes.Contains(p[:n], []byte(`{"rows":[`)) {
		g.once.Do(func() { close(g.listed) })
		<-g.open
	}
	return n, err
}
