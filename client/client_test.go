package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	kafkago "github.com/segmentio/kafka-go"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

func TestWritesKeepTheirOrderAcrossMessagesAndAddedPartitions(t *testing.T) {
	ctx, c := t.Context(), connect(t, client.Config{})
	name := fresh(16, stream.TopicOptions{Partitions: 3, MaxMessageBytes: 4096})
	rng, vectors := rand.New(rand.NewPCG(1, 2)), synth.New(16, 1)
	model, receipt := map[string][]float32{}, client.Receipt{}
	write := func(c *client.Client) {
		rows := make([]client.Row, 1000)
		for i := range rows {
			rows[i] = client.Row{ID: strconv.Itoa(rng.IntN(300))}
			if rng.IntN(4) == 0 {
				rows[i].Kind = client.Delete
			}
			if rows[i].Kind == index.Put {
				rows[i].Vector = vectors.Next()
			}
			model[rows[i].ID] = rows[i].Vector
		}
		receipt.Merge(must.Get(c.Put(ctx, name, rows)))
	}
	write(c)
	admin := kafkago.Client{Addr: kafkago.TCP(os.Getenv("CAIRN_KAFKA"))}
	must.Get(admin.CreatePartitions(ctx, &kafkago.CreatePartitionsRequest{Topics: []kafkago.TopicPartitionsConfig{{Name: "cairn." + name, Count: 5}}}))
	write(connect(t, client.Config{}))

	ends := client.Offsets{}
	for p, span := range must.Get(kafka.Offsets(ctx, "cairn."+name)) {
		ends[int32(p)] = span.End
	}
	equal(t, receipt.Offsets, ends)
	for m, err := range kafka.Scan(ctx, "cairn."+name) {
		must.OK(t, err)
		rows, _, err := (arrowio.Topic{Schema: index.Schema{Dim: 16}}).Decode(nil, m.Value)
		must.OK(t, err)
		for _, row := range rows {
			if atHome := m.Partition == protocol.PartitionOf(row.ID, 3); atHome == (row.Kind == index.ConditionalDelete) {
				t.Fatalf("partition %d has %+v", m.Partition, row)
			}
		}
	}
	if receipt.Offsets[0] < 10 {
		t.Errorf("the rows took only %d messages", receipt.Offsets[0])
	}
	lookup, want := client.Lookup{After: receipt}, client.GetReply{}
	for i := range 300 {
		id := strconv.Itoa(i)
		lookup.IDs = append(lookup.IDs, id)
		if model[id] == nil {
			want.Missing = append(want.Missing, id)
		} else {
			want.Rows = append(want.Rows, client.Record{ID: id, Vector: model[id]})
		}
	}
	got := must.Get(c.Get(ctx, name, lookup))
	equal(t, client.GetReply{Rows: got.Rows, Missing: got.Missing}, want)
}

func TestABadRowSendsNothing(t *testing.T) {
	c, name := connect(t, client.Config{}), fresh(2, stream.TopicOptions{Partitions: 1})
	for _, bad := range []client.Row{
		{ID: "short", Vector: []float32{1}},
		{Vector: []float32{1, 2}},
		{ID: "odd", Vector: []float32{1, 2}, Fields: map[string]any{"a": struct{}{}}},
		{ID: "wide", Vector: []float32{1, 2}, Fields: map[string]any{"a": strings.Repeat("x", index.MaxFieldBytes+1)}},
	} {
		_, err := c.Put(t.Context(), name, []client.Row{{ID: "good", Vector: []float32{1, 2}}, bad})
		if refused, ok := errors.AsType[*client.RowError](err); !ok || refused.Index != 1 || !errors.Is(err, client.ErrBadRequest) {
			t.Errorf("row %q: got %v", bad.ID, err)
		}
	}
	equal(t, must.Get(c.Put(t.Context(), name, nil)).Offsets, client.Offsets{})
	equal(t, must.Get(kafka.Offsets(t.Context(), "cairn."+name)), []stream.Span{{}})
}

func TestLargeBatchesAreSplit(t *testing.T) {
	ctx, c, name := t.Context(), connect(t, client.Config{}), fresh(1, stream.TopicOptions{Partitions: 1})
	const rows = 40
	var all []client.Row
	var lookup client.Lookup
	for i := range rows {
		all = append(all, client.Row{ID: strconv.Itoa(i), Vector: []float32{float32(i)}, Fields: map[string]any{"text": strings.Repeat("x", 40_000)}})
		lookup.IDs = append(lookup.IDs, all[i].ID)
	}
	receipt := must.Get(c.Put(ctx, name, all))
	for _, batch := range []struct {
		queries int
		fields  []string
	}{{3 * protocol.MaxQueries, nil}, {60, []string{"text"}}} {
		q := client.Query{K: 1, After: receipt, Fields: batch.fields}
		for i := range batch.queries {
			q.Vectors = append(q.Vectors, all[i%rows].Vector)
		}
		q.Vectors = append(q.Vectors, nil)
		reply := must.Get(c.Search(ctx, name, q))
		for i, result := range reply.Results[:batch.queries] {
			equal(t, result.Hits[0].ID, all[i%rows].ID)
		}
		equal(t, []any{reply.Results[batch.queries].Error.Code, reply.Offsets}, []any{client.ErrBadRequest, receipt.Offsets})
	}
	equal(t, len(must.Get(c.Get(ctx, name, lookup)).Rows), rows)
	// One query with 1.6 MB of hits cannot be split, and comes in parts.
	hits := must.Get(c.Search(ctx, name, client.Query{Vectors: [][]float32{{0}}, K: rows, Fields: []string{"text"}})).Results[0].Hits
	equal(t, []any{len(hits), hits[rows-1].Fields}, []any{rows, all[rows-1].Fields})

	wide := fresh(index.MaxDim, stream.TopicOptions{Partitions: 1})
	equal(t, len(must.Get(c.Search(ctx, wide, client.Query{Vectors: synth.New(index.MaxDim, 1).Take(14)})).Results), 14)
}

func TestErrorsSayWhatIsWrong(t *testing.T) {
	ctx, c, point := t.Context(), connect(t, client.Config{}), []float32{1, 2}
	empty := must.Get(embedded.StartNATS(0))
	defer empty.Close()
	soon, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	closed := connect(t, client.Config{Conn: conn})
	closed.Close()
	fails := func(_ any, err error) error { return err }
	for _, c := range []struct {
		err, kind error
		about     string
	}{
		{fails(c.Status(soon, "products", client.Receipt{Offsets: client.Offsets{0: 1 << 40}})), client.ErrTimeout, ""},
		{fails(c.Search(ctx, "nothing", client.Query{Vector: point})), client.ErrNotFound, "cairn create"},
		{fails(closed.Status(ctx, "products", client.Receipt{})), client.ErrUnavailable, "closed"},
		{fails(c.Delete(ctx, "nothing", "1")), client.ErrNotFound, "cairn create"},
		{fails(c.Search(ctx, "a.>", client.Query{Vector: point})), client.ErrBadRequest, "collection name"},
		{fails(c.Search(ctx, "products", client.Query{})), client.ErrBadRequest, "Vector"},
		{fails(c.Search(ctx, "products", client.Query{Vector: point, K: 10_001})), client.ErrLimitExceeded, "10000"},
		{fails(c.Search(ctx, "products", client.Query{Vector: point, Snapshot: 4})), client.ErrNotFound, "version 4"},
		{fails(c.Search(ctx, "products", client.Query{Vector: make([]float32, 1<<18)})), client.ErrLimitExceeded, "payload"},
		{fails(c.Get(ctx, "products", client.Lookup{IDs: []string{"\xff"}})), client.ErrBadRequest, "UTF-8"},
		{fails(connect(t, client.Config{NATS: empty.URL()}).Status(ctx, "products", client.Receipt{})), client.ErrUnavailable, "no query worker"},
	} {
		if !errors.Is(c.err, c.kind) || !strings.Contains(c.err.Error(), c.about) {
			t.Errorf("got %v, want %v about %q", c.err, c.kind, c.about)
		}
	}
}

// fakeWorker answers a collection's searches with whatever reply returns for the nth, or not at all.
func fakeWorker(t *testing.T, name string, reply func(n int64, msg *nats.Msg) *nats.Msg) {
	var count atomic.Int64
	sub := must.Get(conn.Subscribe(protocol.Subject(name, protocol.OpSearch), func(msg *nats.Msg) {
		if answer := reply(count.Add(1), msg); answer != nil {
			check(msg.RespondMsg(answer))
		}
	}))
	t.Cleanup(func() { check(sub.Unsubscribe()) })
	check(conn.Flush())
}

func TestTroubleCostsARetry(t *testing.T) {
	fakeWorker(t, "flaky", func(n int64, msg *nats.Msg) *nats.Msg {
		switch n {
		case 1:
			return nil // it died with the request
		case 2:
			return protocol.Errorf(protocol.Overloaded, "busy").Msg("")
		case 3:
			return protocol.Errorf(protocol.Unavailable, "stopping").Msg("")
		default:
			return &nats.Msg{Data: fmt.Appendf(nil, `{"results":[],"snapshot":%s}`, msg.Header.Get(protocol.ResendHeader))}
		}
	})
	reply := must.Get(connect(t, client.Config{}).Search(t.Context(), "flaky", client.Query{Vector: []float32{1}}))
	equal(t, reply.Snapshot, int64(1))
}

func TestReadsLeaveKafkaAlone(t *testing.T) {
	listener := must.Get(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")).(*net.TCPListener)
	defer listener.Close()
	c := connect(t, client.Config{Kafka: stream.Config{Brokers: []string{listener.Addr().String()}}})
	must.Get(c.Search(t.Context(), "products", client.Query{Vector: []float32{1, 2}}))
	check(listener.SetDeadline(time.Now().Add(50 * time.Millisecond)))
	if _, err := listener.Accept(); err == nil {
		t.Error("the client connected to Kafka")
	}
}

func TestWritesOutliveTheSourceOfSettings(t *testing.T) {
	ctx, name := t.Context(), fresh(2, stream.TopicOptions{Partitions: 1})
	settings := must.Get(connect(t, client.Config{}).Status(ctx, name, client.Receipt{})).Settings
	asked := 0
	c := connect(t, client.Config{Settings: func(context.Context, string) (client.Settings, error) {
		asked++
		if asked > 1 {
			return client.Settings{}, client.ErrUnavailable
		}
		return settings, nil
	}})
	for deadline := time.Now().Add(must.Patience); asked < 2 && time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		must.Get(c.Delete(ctx, name, "1"))
	}
	equal(t, asked, 2)
}

func TestCredentials(t *testing.T) {
	guarded := must.Get(embedded.StartNATS(0, func(o *server.Options) { o.Authorization = "right" }))
	defer guarded.Close()
	connect(t, client.Config{NATS: guarded.URL(), NATSOptions: []nats.Option{nats.Token("right")}})
	for _, cfg := range []client.Config{
		{NATS: guarded.URL(), NATSOptions: []nats.Option{nats.Token("secret")}},
		{NATS: "nats://user:secret@127.0.0.1:port"},
	} {
		if _, err := client.New(cfg); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v", err)
		}
	}
}
