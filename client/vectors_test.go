package client_test

import (
	"encoding/json"
	"errors"
	"os"
	"strconv"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

// testVectors is testdata/protocol.json, which the Python client's tests read too.
type testVectors struct {
	Routing []struct {
		ID         string
		Partitions map[int]int
	}
	Searches []struct {
		Query struct {
			client.Query
			After   client.Offsets
			Vector  []float32
			Vectors [][]float32
		}
		Request map[string]any
		Reply   json.RawMessage
	}
	Errors []struct {
		Code   protocol.Code
		Number int
	}
	Messages []struct {
		Dim   int
		Rows  json.RawMessage
		Value []byte
	}
}

func readVectors(t *testing.T) (v testVectors) {
	check(json.Unmarshal(must.Get(os.ReadFile("testdata/protocol.json")), &v))
	if len(v.Routing) == 0 || len(v.Searches) == 0 || len(v.Errors) == 0 || len(v.Messages) == 0 {
		t.Fatal("a section is empty")
	}
	return v
}

func TestRoutingVectors(t *testing.T) {
	const partitions = 7
	c, name := connect(t, client.Config{}), fresh(1, stream.TopicOptions{Partitions: partitions})
	for _, v := range readVectors(t).Routing {
		for count, want := range v.Partitions {
			equal(t, protocol.PartitionOf(v.ID, count), want)
		}
		receipt := must.Get(c.Put(t.Context(), name, []client.Row{{ID: v.ID, Vector: []float32{1}}}))
		if len(receipt.Offsets) != 1 || receipt.Offsets[int32(v.Partitions[partitions])] == 0 {
			t.Errorf("%q went to %v", v.ID, receipt)
		}
	}
}

func TestSearchVectors(t *testing.T) {
	for i, v := range readVectors(t).Searches {
		name, sent := "vectors"+strconv.Itoa(i), make(chan []byte, 100)
		fakeWorker(t, name, func(_ int64, msg *nats.Msg) *nats.Msg {
			sent <- msg.Data
			return &nats.Msg{Data: v.Reply}
		})
		q := v.Query.Query
		q.Vector, q.Vectors, q.After.Offsets = v.Query.Vector, v.Query.Vectors, v.Query.After
		reply := must.Get(connect(t, client.Config{}).Search(t.Context(), name, q))

		var request map[string]any
		check(json.Unmarshal(<-sent, &request))
		delete(request, "timeout_ms")
		equal(t, request, v.Request)
		var got, want any
		check(errors.Join(protocol.Decode(must.Get(json.Marshal(reply)), &got), protocol.Decode(v.Reply, &want)))
		equal(t, got, want)
	}
}

func TestErrorVectors(t *testing.T) {
	for _, v := range readVectors(t).Errors {
		equal(t, protocol.Errorf(v.Code, "why").Msg("").Header.Get(micro.ErrorCodeHeader), strconv.Itoa(v.Number))
	}
}

func TestMessageVectors(t *testing.T) {
	for _, v := range readVectors(t).Messages {
		schema := index.Schema{Dim: v.Dim}
		rows, _, err := (arrowio.Topic{Schema: schema}).Decode(nil, v.Value)
		check(err)
		var written []struct {
			client.Row
			Deleted bool
		}
		check(protocol.Decode(v.Rows, &written))
		var want []client.Row
		for _, w := range written {
			if w.Deleted {
				w.Kind = client.Delete
			}
			want = append(want, w.Row)
		}
		// The stored value is one that this client wrote, and what it writes today must read the same.
		_, value, _, err := (arrowio.Topic{}).Encode(rows, 1<<20)
		check(err)
		again, _, err := (arrowio.Topic{Schema: schema}).Decode(nil, value)
		check(err)
		equal(t, again, rows)

		var got []client.Row
		check(protocol.Decode(must.Get(json.Marshal(rows)), &got))
		for i := range got {
			got[i].Version = index.Version{}
		}
		equal(t, got, want)
	}
}
