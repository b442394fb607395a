package client_test

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

type object = map[string]any

// produceAt writes JSON as another team's producer would, to a partition and with a clock of its own.
func produceAt(t *testing.T, topic string, partition int, ahead time.Duration, value string) {
	t.Helper()
	other := must.Get(kgo.NewClient(kgo.SeedBrokers(os.Getenv("CAIRN_KAFKA")), kgo.RecordPartitioner(kgo.ManualPartitioner())))
	defer other.Close()
	record := &kgo.Record{Topic: topic, Partition: int32(partition), Timestamp: time.Now().Add(ahead), Value: []byte(value)}
	must.OK(t, other.ProduceSync(t.Context(), record).FirstErr())
}

// rowsOf returns the rows that pass a filter, after every write so far.
func rowsOf(t *testing.T, c *client.Client, name string, filter any) (rows []client.Record) {
	t.Helper()
	for row, err := range c.Rows(t.Context(), name, client.Listing{Filter: filter, ReturnVectors: true, After: must.Get(c.Latest(t.Context(), name))}) {
		must.OK(t, err)
		rows = append(rows, row)
	}
	return rows
}

func idsOf(rows []client.Record) (ids []string) {
	for _, row := range rows {
		ids = append(ids, row.ID)
	}
	return ids
}

func statusOf(t *testing.T, c *client.Client, name string) *client.Status {
	return must.Get(c.Status(t.Context(), name, must.Get(c.Latest(t.Context(), name))))
}

// Ingest takes a clock for wrong when it is an hour ahead, but not when it is less than a minute.
func TestNoClockOutranksADelete(t *testing.T) {
	t.Parallel()
	c := connect(t, client.Config{})
	var ids []string
	var rows string
	for id := range 12 {
		ids, rows = append(ids, strconv.Itoa(id)), rows+fmt.Sprintf(`{"id": %d, "vector": [1], "old": true}`+"\n", id)
	}
	for way, remove := range map[string]func(name string) error{
		"ids": func(name string) error { _, err := c.Delete(t.Context(), name, ids...); return err },
		"a filter": func(name string) error {
			_, _, err := c.DeleteWhere(t.Context(), name, object{"old": true})
			return err
		},
		"all": func(name string) error { _, _, err := c.DeleteAll(t.Context(), name); return err },
	} {
		for _, ahead := range []time.Duration{55 * time.Second, time.Hour} {
			t.Run(fmt.Sprint(way, " ", ahead), func(t *testing.T) {
				t.Parallel()
				name := fresh(1, stream.TopicOptions{Partitions: 3})
				// Each id is in two partitions, and for some neither is the one that a client would choose.
				produceAt(t, "cairn."+name, 0, 0, rows)
				produceAt(t, "cairn."+name, 1, ahead, `{"id": "early", "_deleted": true}`)
				produceAt(t, "cairn."+name, 1, 0, rows)
				equal(t, idsOf(rowsOf(t, c, name, nil)), ids)
				must.OK(t, remove(name))
				equal(t, rowsOf(t, c, name, nil), []client.Record{})
				equal(t, statusOf(t, c, name).Problems, []string{})
			})
		}
	}
}

func TestAClockAnHourAheadHoldsUpNoUpdate(t *testing.T) {
	t.Parallel()
	c, name := connect(t, client.Config{}), fresh(1, stream.TopicOptions{Partitions: 2})
	away := 1 - protocol.PartitionOf("a", 2)
	produceAt(t, "cairn."+name, away, time.Hour, `{"id": "early", "_deleted": true}`)
	produceAt(t, "cairn."+name, away, 0, `{"id": "a", "vector": [1]}`)
	equal(t, idsOf(rowsOf(t, c, name, nil)), []string{"a"})
	seen := time.Now().UnixMilli()
	must.Eventually(t, "the next stamp", func() bool { return time.Now().UnixMilli() > seen })
	must.Get(c.Put(t.Context(), name, []client.Row{{ID: "a", Vector: []float32{2}}}))
	equal(t, rowsOf(t, c, name, nil), []client.Record{{ID: "a", Vector: []float32{2}}})
}

// connectThrough returns a client whose requests take a detour, on which between runs before a listing's reply is passed on.
func connectThrough(t *testing.T, name string, between func()) *client.Client {
	server := must.Get(embedded.StartNATS(0))
	t.Cleanup(server.Close)
	relay := must.Get(nats.Connect(server.URL(), nats.Timeout(must.Patience)))
	t.Cleanup(relay.Close)
	must.Get(relay.Subscribe(protocol.Subject(name, "*"), func(msg *nats.Msg) {
		reply, err := conn.Request(msg.Subject, msg.Data, must.Patience)
		if err != nil {
			return // the client resends
		}
		if msg.Subject == protocol.Subject(name, protocol.OpRows) {
			between()
		}
		_ = msg.RespondMsg(&nats.Msg{Header: reply.Header, Data: reply.Data}) // a resent copy may outlast the test
	}))
	must.OK(t, relay.Flush())
	return connect(t, client.Config{NATS: server.URL()})
}

func TestDeleteWhereSparesRowsThatWereRenewedMeanwhile(t *testing.T) {
	t.Parallel()
	for _, opts := range []client.CreateOptions{{Dim: 1}, {Dim: 1, Partitions: 3, Shards: 2}, {Dim: 1, Partitions: 2, Keyed: true}} {
		ctx, c, name := t.Context(), connect(t, client.Config{}), rand.Text()
		must.Get(c.Create(ctx, name, opts))
		var expired, renewals []client.Row
		var want []string
		for i := range 60 {
			row := client.Row{ID: strconv.Itoa(i), Vector: []float32{1}, Fields: object{"state": "expired"}}
			expired, row.Fields = append(expired, row), object{"state": "renewed"}
			if i%3 == 1 && !opts.Keyed {
				row.Kind, row.Vector = client.Patch, nil
			}
			if i%3 > 0 {
				renewals, want = append(renewals, row), append(want, row.ID)
			}
		}
		must.Get(c.Put(ctx, name, expired))
		deleter := connectThrough(t, name, sync.OnceFunc(func() { must.Get(c.Put(ctx, name, renewals)) }))
		listed, _, err := deleter.DeleteWhere(ctx, name, object{"state": "expired"})
		must.OK(t, err)
		equal(t, listed, len(expired))
		equal(t, idsOf(rowsOf(t, c, name, nil)), want)
		equal(t, statusOf(t, c, name).Rejected, int64(0))
	}
}

func TestTwoWritersWhoPatchOneRowLoseNothing(t *testing.T) {
	t.Parallel()
	ctx, c, name := t.Context(), connect(t, client.Config{}), fresh(1, stream.TopicOptions{Partitions: 3})
	want := client.Record{ID: "a", Vector: []float32{1}, Fields: object{"title": "kept"}}
	must.Get(c.Put(ctx, name, []client.Row{{ID: want.ID, Vector: want.Vector, Fields: want.Fields}}))
	const each = 25
	var writers sync.WaitGroup
	for _, writer := range []string{"x", "y"} {
		own := connect(t, client.Config{})
		for i := range each {
			want.Fields[writer+strconv.Itoa(i)] = writer
		}
		writers.Go(func() {
			for i := range each {
				must.Get(own.Patch(ctx, name, []client.Row{{ID: "a", Fields: object{writer + strconv.Itoa(i): writer}}}))
			}
		})
	}
	writers.Wait()
	equal(t, rowsOf(t, c, name, nil), []client.Record{want})
}

func TestAPatchMakesNoRow(t *testing.T) {
	t.Parallel()
	ctx, c, name := t.Context(), connect(t, client.Config{}), fresh(1, stream.TopicOptions{Partitions: 2})
	must.Get(c.Put(ctx, name, []client.Row{{ID: "gone", Vector: []float32{1}}}))
	rows := []client.Row{{ID: "gone", Kind: client.Delete}, {ID: "gone", Vector: []float32{2}}, {ID: "never", Fields: object{"a": 1}}}
	must.Get(c.Patch(ctx, name, rows))
	equal(t, rows[1].Kind, client.Put)
	status := statusOf(t, c, name)
	equal(t, []any{status.Rows, status.UnappliedPatches, status.Problems}, []any{0, int64(2), []string{}})

	keyed := rand.Text()
	must.Get(c.Create(ctx, keyed, client.CreateOptions{Dim: 1, Keyed: true}))
	_, err := c.Patch(ctx, keyed, rows[1:])
	must.Be(t, err, client.ErrBadRequest, "keyed collection takes no patches")
}

func TestARowWithoutAVector(t *testing.T) {
	t.Parallel()
	ctx, c, name := t.Context(), connect(t, client.Config{}), fresh(1, stream.TopicOptions{Partitions: 1})
	_, err := c.Put(ctx, name, []client.Row{{ID: "bare"}})
	must.Be(t, err, client.ErrBadRequest)
	receipt := must.Get(c.Put(ctx, name, []client.Row{{ID: "bare", NoVector: true, Fields: object{"a": "b"}}, {ID: "whole", Vector: []float32{1}}}))
	hits := func() int {
		return len(must.Get(c.Search(ctx, name, client.Query{Vector: []float32{0}, After: receipt})).Results[0].Hits)
	}
	equal(t, rowsOf(t, c, name, object{"a": "b"}), []client.Record{{ID: "bare", Fields: object{"a": "b"}}})
	status := statusOf(t, c, name)
	equal(t, []int{status.Rows, status.RowsWithoutVector, hits()}, []int{2, 1, 1})
	_, err = c.Search(ctx, name, client.Query{Like: []string{"bare"}})
	must.Be(t, err, client.ErrBadRequest, "vector")

	receipt = must.Get(c.Patch(ctx, name, []client.Row{{ID: "bare", Vector: []float32{2}}}))
	equal(t, []int{statusOf(t, c, name).RowsWithoutVector, hits()}, []int{0, 2})
}

func TestElemMatchAsksAboutOneMember(t *testing.T) {
	t.Parallel()
	c, name := connect(t, client.Config{}), fresh(1, stream.TopicOptions{Partitions: 1})
	must.Get(c.Put(t.Context(), name, []client.Row{
		{ID: "apart", Vector: []float32{1}, Fields: object{"stock": []any{object{"colour": "red", "size": "S"}, object{"colour": "blue", "size": "L"}}}},
		{ID: "together", Vector: []float32{1}, Fields: object{"stock": []any{object{"colour": "red", "size": "L"}}}},
	}))
	for filter, want := range map[string][]string{
		`{"stock.colour": "red", "stock.size": "L"}`:                {"apart", "together"},
		`{"stock": {"$elemMatch": {"colour": "red", "size": "L"}}}`: {"together"},
	} {
		equal(t, idsOf(rowsOf(t, c, name, json.RawMessage(filter))), want)
	}
}

func TestAnotherProducersTopicTakesNoWrite(t *testing.T) {
	t.Parallel()
	ctx, c, name := t.Context(), connect(t, client.Config{}), rand.Text()
	must.OK(t, kafka.CreateTopic(ctx, name, stream.TopicOptions{Partitions: 1}))
	produceAt(t, name, 0, 0, `{"id": "a", "vector": [1], "old": true}`)
	equal(t, must.Get(c.Create(ctx, name, client.CreateOptions{Dim: 1, Topic: name})).ReadOnly, true)
	rows := []client.Row{{ID: "b", Vector: []float32{2}}}
	writes := func(name string) []error {
		_, put := c.Put(ctx, name, rows)
		_, patch := c.Patch(ctx, name, rows)
		_, byID := c.Delete(ctx, name, "b")
		_, _, byFilter := c.DeleteWhere(ctx, name, object{"old": false}) // which has nothing to send
		_, _, all := c.DeleteAll(ctx, name)
		return []error{put, patch, byID, byFilter, all}
	}
	for _, err := range writes(name) {
		must.Be(t, err, client.ErrReadOnly, "--writable")
	}
	equal(t, must.Get(kafka.Offsets(ctx, name)), []stream.Span{{End: 1}})
	equal(t, idsOf(rowsOf(t, c, name, nil)), []string{"a"})

	writable := client.CreateOptions{Dim: 1, Topic: name, Writable: true, IfNotExists: true}
	_, err := c.Create(ctx, name, writable)
	must.Be(t, err, client.ErrExists, "without --writable")
	must.Get(c.Create(ctx, name+"-w", writable))
	must.OK(t, errors.Join(writes(name+"-w")...))
	equal(t, rowsOf(t, c, name, nil), []client.Record{})
}
