package e2e

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/ingest"
)

// Few rows are simply scanned, which would hide most faults.
const (
	graphRows  = 1500 // enough for a snapshot to get a graph and a model
	probedRows = 1100 // enough for a tail to be searched through its lists
)

// subject is a collection under test, with a plain map of what it should hold.
type subject struct {
	collection.Settings
	t     *testing.T
	stack *stack

	live    map[string]index.Row
	written client.Receipt
	// unordered has the ids that status may report as ordered only by clocks. Whether it does depends on how a
	// reader has interleaved the partitions.
	unordered map[string]bool
}

var collections atomic.Int64

// newSubject makes a collection of one shard on the shared stack.
func newSubject(t *testing.T, dim int, metric index.Metric, partitions int) *subject {
	t.Helper()
	return shared.create(t, index.Schema{Dim: dim, Metric: metric}, partitions, 1)
}

func (s *stack) create(t *testing.T, schema index.Schema, partitions, shards int) *subject {
	t.Helper()
	return s.createAs(t, admin.Settings{Schema: schema, Partitions: partitions, Shards: shards})
}

func (s *stack) createAs(t *testing.T, settings admin.Settings) *subject {
	t.Helper()
	name := fmt.Sprint("c", collections.Add(1))
	settings.Name = name
	cat, err := s.Admin().Create(t.Context(), settings)
	must.OK(t, err)
	t.Cleanup(func() {
		_, err := s.Admin().Drop(context.WithoutCancel(t.Context()), name, false)
		must.OK(t, err)
	})
	return &subject{Settings: cat.Settings, t: t, stack: s, live: map[string]index.Row{}, unordered: map[string]bool{}}
}

// numbered makes rows of vectors, with ids that are a prefix and a number.
func numbered(prefix string, vectors [][]float32) []index.Row {
	rows := make([]index.Row, len(vectors))
	for i, v := range vectors {
		rows[i] = index.Row{ID: prefix + strconv.Itoa(i), Vector: v}
	}
	return rows
}

func row(id string, vector ...float32) index.Row { return index.Row{ID: id, Vector: vector} }

func deletion(id string) index.Row { return index.Row{ID: id, Kind: index.Delete} }

// shifted adds an offset to every element, in place.
func shifted(vectors [][]float32, offset float32) [][]float32 {
	for _, v := range vectors {
		for i := range v {
			v[i] += offset
		}
	}
	return vectors
}

// pad builds a snapshot of unrelated rows, so that later rows meet a model and a graph.
func (c *subject) pad() {
	c.t.Helper()
	c.put(numbered("pad", shifted(synth.New(c.Dim, 99).Take(graphRows), -20))...)
	c.build()
	if len(c.warm().status().Calibration) == 0 {
		c.t.Fatalf("%d rows got no graph, so they would hide nothing: raise graphRows", graphRows)
	}
}

// bareAndPadded runs a case on a collection of its own rows, and on one with a padded snapshot.
func bareAndPadded(t *testing.T, dim int, metric index.Metric, partitions int, test func(c *subject)) {
	for _, name := range []string{"bare", "padded"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newSubject(t, dim, metric, partitions)
			if name == "padded" {
				c.pad()
			}
			test(c)
		})
	}
}

// expect records writes that should take effect, in order.
func (c *subject) expect(rows ...index.Row) {
	for _, r := range rows {
		switch old, live := c.live[r.ID]; {
		case r.Kind == index.Put:
			c.live[r.ID] = r
		case r.Kind != index.Patch:
			delete(c.live, r.ID)
		case live:
			c.live[r.ID] = patched(old, r)
		}
	}
}

func patched(r, patch index.Row) index.Row {
	if patch.Vector != nil {
		r.Vector, r.NoVector = patch.Vector, false
	}
	fields := map[string]any{}
	for name, v := range r.Fields {
		object, _, _ := strings.Cut(name, ".")
		if _, replaced := patch.Fields[object]; !replaced {
			fields[name] = v
		}
	}
	maps.Copy(fields, patch.Fields)
	maps.DeleteFunc(fields, func(_ string, v any) bool { return v == nil })
	r.Fields = fields
	return r
}

// withVectors returns the rows that a search can find.
func withVectors(rows iter.Seq[index.Row]) []index.Row {
	return slices.DeleteFunc(slices.Collect(rows), func(r index.Row) bool { return r.NoVector })
}

func (c *subject) ids() []string { return slices.Sorted(maps.Keys(c.live)) }

// put writes through the client.
func (c *subject) put(rows ...index.Row) {
	c.t.Helper()
	receipt, err := c.stack.client.Put(c.t.Context(), c.Name, rows)
	must.OK(c.t, err)
	c.written.Merge(receipt)
	c.expect(rows...)
}

func (c *subject) delete(ids ...string) {
	c.t.Helper()
	rows := make([]index.Row, len(ids))
	for i, id := range ids {
		rows[i] = deletion(id)
	}
	c.put(rows...)
}

// send writes a message as a foreign producer might: unchecked, to any partition, with any
// timestamp. It returns the offset, and leaves it to the caller to say what to expect.
func (c *subject) send(partition int, at time.Time, value []byte) int64 {
	c.t.Helper()
	return c.sendKeyed(partition, at, nil, value)
}

func (c *subject) sendKeyed(partition int, at time.Time, key, value []byte) int64 {
	c.t.Helper()
	record := &kgo.Record{Topic: c.Topic, Partition: int32(partition), Timestamp: at, Key: key, Value: value}
	must.OK(c.t, c.stack.producer.ProduceSync(c.t.Context(), record).FirstErr())
	c.written.Merge(client.Receipt{Offsets: client.Offsets{record.Partition: record.Offset + 1}})
	return record.Offset
}

// message encodes rows, good or bad, as one message.
func message(t *testing.T, rows ...index.Row) []byte {
	t.Helper()
	_, value, n, err := (arrowio.Topic{}).Encode(rows, 1<<20)
	if err != nil || n != len(rows) {
		t.Fatalf("encoded %d of %d rows: %v", n, len(rows), err)
	}
	return value
}

// build puts every write so far into a snapshot, and waits until it is served.
func (c *subject) build() {
	c.t.Helper()
	c.warm().status() // waits for ingest
	c.stack.build(c.t, c.Name)
	if tail := c.warm().status().TailRows; tail != 0 {
		c.t.Fatalf("%d rows are still in the tail after a build", tail)
	}
}

func (c *subject) open() *collection.Collection {
	c.t.Helper()
	opened, err := collection.Open(c.t.Context(), c.stack.store, c.Name)
	must.OK(c.t, err)
	return opened
}

// rejects returns what ingest has refused of the writes so far.
func (c *subject) rejects() []ingest.Reject {
	c.t.Helper()
	c.warm().status()
	var all []ingest.Reject
	for reject, err := range ingest.Rejects(c.t.Context(), c.stack.kafka, c.open().Catalog()) {
		must.OK(c.t, err)
		all = append(all, reject)
	}
	return all
}

// warm is the view from the query worker that has followed every write.
func (c *subject) warm() *view { return c.view(c.t, c.stack.client) }

// inEveryState checks the collection with the latest writes in the tail and then in a snapshot,
// each on the running query worker and on one started cold from the store.
func (c *subject) inEveryState(check func(v *view)) {
	c.t.Helper()
	c.warmAndCold("tail", check)
	c.build()
	c.warmAndCold("snapshot", check)
}

func (c *subject) warmAndCold(state string, check func(v *view)) {
	c.t.Helper()
	counted := func(v *view) {
		v.t.Helper()
		v.wantCounts()
		check(v)
	}
	c.t.Run(state, func(t *testing.T) { counted(c.view(t, c.stack.client)) })
	c.t.Run("cold "+state, func(t *testing.T) { counted(c.view(t, c.stack.coldWorker(t, c.Name))) })
}
