package query

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

// spreadOut gives each of three shards a worker of its own, and returns a client.
func (w *world) spreadOut() *client.Client {
	for shard := range 3 {
		w.start(Config{Shards: []int{shard}})
	}
	c := must.Get(client.New(client.Config{Conn: w.connect(), Timeout: must.Patience}))
	w.Cleanup(c.Close)
	return c
}

func TestOperationsOverShardsOnOtherWorkers(t *testing.T) {
	t.Parallel()
	w, rng := newWorld(t).create(2, 3), rand.New(rand.NewPCG(1, 1))
	var rows []index.Row
	for i := range 300 {
		r := row(strconv.Itoa(i), float32(rng.IntN(40)), float32(rng.IntN(40)))
		r.Fields = object{"doc": int64(rng.IntN(40)), "n": int64(i)}
		rows = append(rows, r)
	}
	w.put(rows[:200]...)
	version := w.build()
	after, c := w.put(rows[200:]...), w.spreadOut()

	filter := object{"n": object{"$gte": 50}}
	w.equal(must.Get(c.Count(t.Context(), name, client.Selection{Filter: filter, After: client.Receipt{Offsets: after}})).Count, 250)
	w.equal(must.Get(c.Count(t.Context(), name, client.Selection{Filter: filter, Snapshot: version})).Count, 150)
	seen := map[string]bool{}
	for l, pages := (client.Listing{Filter: filter, Limit: 25}), 1; ; pages++ {
		page := must.Get(c.Page(t.Context(), name, l))
		for _, r := range page.Rows {
			seen[r.ID] = true
		}
		if l.Cursor = page.Cursor; l.Cursor == "" {
			w.equal([]int{pages, len(seen)}, []int{10, 250})
			break
		}
	}

	for i := range 20 {
		like := []string{rows[2*i].ID, rows[2*i+1].ID}
		mean := []float32{(rows[2*i].Vector[0] + rows[2*i+1].Vector[0]) / 2, (rows[2*i].Vector[1] + rows[2*i+1].Vector[1]) / 2}
		others := slices.Delete(slices.Clone(rows), 2*i, 2*i+2)
		all := oracle.Nearest(index.L2, others, mean, len(others))
		for _, want := range []struct {
			q    client.Query
			hits []index.Hit
		}{
			{client.Query{}, all[:4]},
			{client.Query{PageAfter: new(client.Hit(all[i]))}, all[i+1 : i+5]},
			{client.Query{GroupBy: "doc"}, oracle.Grouped(all, others, index.Query{K: 4, GroupBy: "doc"})},
			{client.Query{GroupBy: "doc", GroupSize: 3}, oracle.Grouped(all, others, index.Query{K: 4, GroupBy: "doc", GroupSize: 3})},
		} {
			want.q.Like, want.q.K = like, 4
			w.equal(fmt.Sprint(must.Get(c.Search(t.Context(), name, want.q)).Results[0].Hits), fmt.Sprint(want.hits))
		}
	}
	batch := must.Get(c.Search(t.Context(), name, client.Query{Vectors: [][]float32{{0, 0}, {1}}, K: 2, GroupBy: "doc", GroupSize: 2})).Results
	w.equal([]any{len(batch[0].Hits), batch[1].Error != nil}, []any{4, true})
	w.refuses(protocol.OpSearch, object{"like": []any{1, "nobody"}}, protocol.NotFound, `"nobody"`)
}

func TestOperationsThatMakeNoSenseAreRefused(t *testing.T) {
	t.Parallel()
	w := newWorld(t).create(2, 1)
	w.fill(0, 5)
	w.start(Config{})
	origin := []int{0, 0}
	for about, request := range map[string]object{
		"needs either":         {"like": []int{1}, "vector": origin},
		"at least one id":      {"like": []int{}},
		"needs group_by":       {"vector": origin, "group_size": 2},
		"which the id is not":  {"vector": origin, "group_by": "id"},
		"must be the last hit": {"vector": origin, "page_after": object{"id": "1"}},
		"several vectors":      {"vectors": [][]int{origin, origin}, "page_after": object{"id": 1, "distance": 0}},
		"cannot go with":       {"vector": origin, "group_by": "n", "page_after": object{"id": 1, "distance": 0}},
		`unknown key "mean"`:   {"like": []int{1}, "mean": origin},
	} {
		w.refuses(protocol.OpSearch, request, protocol.BadRequest, about)
	}
	w.refuses(protocol.OpSearch, object{"vector": origin, "k": 101, "group_by": "n", "group_size": 100}, protocol.LimitExceeded, "10000")

	cursor := answer[protocol.RowsReply](w, protocol.OpRows, object{"limit": 2}).Cursor
	w.refuses(protocol.OpRows, object{"cursor": cursor[1:]}, protocol.BadRequest, "cursor")
	w.recreate(1)
	must.Eventually(t, "the old cursor is refused", func() bool {
		_, err := ask[protocol.RowsReply](w, protocol.OpRows, object{"cursor": cursor})
		return err != nil && strings.Contains(err.Error(), "re-created")
	})
}

func TestACursorMakesAReplicaThatIsBehindWait(t *testing.T) {
	t.Parallel()
	w := newWorld(t).create(2, 1)
	at := w.fill(0, 5)
	w.start(Config{})
	at[0]++
	ahead := protocol.Cursor{ID: "1", Offsets: at, Incarnation: w.incarnation()}
	w.refuses(protocol.OpRows, object{"cursor": ahead.String(), "timeout_ms": 1}, protocol.Timeout, "")
}

func TestLargeRepliesComeInParts(t *testing.T) {
	t.Parallel()
	w := newWorld(t).create(2, 3)
	var rows []index.Row
	for i := range 1600 {
		rows = append(rows, index.Row{ID: strconv.Itoa(i), Vector: []float32{float32(i), 0}, Fields: object{"text": strings.Repeat(strconv.Itoa(i%10), 2200)}})
	}
	// Its escapes alone pass the limit of one message.
	rows[0].Fields["text"] = strings.Repeat("\x01", 500<<10)
	after, c := w.put(rows...), w.spreadOut()

	hits := must.Get(c.Search(t.Context(), name, client.Query{Vector: []float32{0, 0}, K: len(rows), Fields: []string{"*"}, After: client.Receipt{Offsets: after}})).Results[0].Hits
	if !slices.EqualFunc(hits, rows, func(hit client.Hit, r index.Row) bool {
		return hit.ID == r.ID && hit.Fields["text"] == r.Fields["text"]
	}) {
		t.Errorf("the %d hits are not the rows", len(hits))
	}
	w.equal(len(must.Get(c.Get(t.Context(), name, client.Lookup{IDs: []string{"1", "0"}})).Rows), 2)
	listed := 0
	for r, err := range c.Rows(t.Context(), name, client.Listing{}) {
		must.OK(t, err)
		if r.Fields["text"] == rows[must.Get(strconv.Atoi(r.ID))].Fields["text"] {
			listed++
		}
	}
	w.equal(listed, len(rows))
	request := object{"vector": []int{1000, 0}, "k": 500, "fields": []string{"text"}}
	w.refuses(protocol.OpSearch, request, protocol.ReplyTooLarge, "max_payload")

	// A worker keeps a reply only until its last part has been fetched.
	subject := protocol.Subject(name, protocol.OpSearch)
	first := must.Get(w.nc.RequestMsg(&nats.Msg{Subject: subject, Data: encode(request), Header: nats.Header{protocol.PartsHeader: {"1"}}}, must.Patience))
	token, size, _ := strings.Cut(first.Header.Get(protocol.RestHeader), " ")
	next := func() (*nats.Msg, error) {
		return w.nc.Request(subject+".part."+token, []byte(strconv.Itoa(len(first.Data))), must.Patience)
	}
	w.equal(strconv.Itoa(len(first.Data)+len(must.Get(next()).Data)), size)
	must.Eventually(t, "the reply is dropped", func() bool {
		_, err := next()
		return err != nil
	})
}

func TestLikeUnderCosineGoesByTheRowsDirections(t *testing.T) {
	t.Parallel()
	w := newWorld(t).createAs(index.Schema{Dim: 2, Metric: index.Cosine}, 2)
	after := w.put(row("short", 1, 0), row("long", 0, 100), row("between", 1, 1), row("beside the long", 0.02, 1))
	w.start(Config{})
	w.equal(ids(w.search(object{"like": []string{"short", "long"}, "after": after}).Results[0]), []string{"between", "beside the long"})
}
