package e2e

import (
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/faultstore"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/builder"
)

func TestPutDeletePutWithOneTimestamp(t *testing.T) {
	t.Parallel()
	steps := []index.Row{row("7", 1, 1), deletion("7"), row("7", 2, 2)}
	check := func(v *view) {
		v.wantRows("7")
		v.wantNearest(1, steps[0].Vector, steps[2].Vector)
		v.search(client.Query{Vectors: [][]float32{steps[0].Vector}, K: 10})
	}
	for name, send := range map[string]func(c *subject, at time.Time){
		"one message": func(c *subject, at time.Time) {
			c.send(0, at, message(c.t, steps...))
		},
		"three messages": func(c *subject, at time.Time) {
			for _, step := range steps {
				c.send(0, at, message(c.t, step))
			}
		},
		"builds between": func(c *subject, at time.Time) {
			for _, step := range steps[:2] {
				c.send(0, at, message(c.t, step))
				c.expect(step)
				c.inEveryState(func(v *view) { v.wantRows("7") })
			}
			c.send(0, at, message(c.t, steps[2]))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bareAndPadded(t, 2, index.L2, 1, func(c *subject) {
				send(c, time.Now())
				c.expect(steps...)
				c.inEveryState(check)
			})
		})
	}
}

// Each round has new values for every row, so a patch that undid the other writer's would show at the next check.
func TestTwoWritersWhoPatchDifferentFieldsLoseNothing(t *testing.T) {
	t.Parallel()
	c := shared.create(t, index.Schema{Dim: 4}, 2, 2)
	rows := numbered("", synth.New(4, 5).Take(20))
	for i := range rows {
		if rows[i].Fields = map[string]any{"kept": int64(i)}; i%4 == 0 {
			rows[i].Vector, rows[i].NoVector = nil, true
		}
	}
	c.put(rows...)
	c.warm().status() // waits for ingest
	writers := map[string]*client.Client{"left": c.stack.newClient(t, c.stack.nats), "right": c.stack.newClient(t, c.stack.nats)}
	for round := range 3 {
		var mu sync.Mutex
		var group errgroup.Group
		for field, writer := range writers {
			group.Go(func() error {
				for _, r := range rows {
					patch := index.Row{Kind: index.Patch, ID: r.ID, Fields: map[string]any{field: int64(round)}}
					receipt, err := writer.Patch(t.Context(), c.Name, []client.Row{patch})
					if err != nil {
						return err
					}
					mu.Lock()
					c.written.Merge(receipt)
					c.expect(patch)
					mu.Unlock()
				}
				return nil
			})
		}
		c.stack.build(t, c.Name) // of however many have arrived
		must.OK(t, group.Wait())
		c.warm().wantRows(c.ids()...)
	}
	c.inEveryState(func(v *view) {
		v.wantRows(c.ids()...)
		if n := must.Get(v.client.Count(t.Context(), c.Name, client.Selection{Filter: map[string]int{"left": 2, "right": 2}, After: c.written})).Count; n != len(rows) {
			v.t.Errorf("%d of %d rows have the last patch of both writers", n, len(rows))
		}
	})
}

func TestMovedRowAppearsOnceAtItsNewPlace(t *testing.T) {
	t.Parallel()
	c := newSubject(t, 4, index.L2, 2)
	rows := numbered("", synth.New(4, 7).Take(graphRows))
	c.put(rows...)
	c.build()
	moved := row("7", 300, -300, 300, -300)
	c.put(moved)
	check := func(v *view) {
		places := [][]float32{rows[7].Vector, moved.Vector}
		v.wantRows("7")
		v.wantNearest(1, places[1])
		v.search(client.Query{Vectors: places, K: graphRows / 2})
		v.search(client.Query{Vectors: places, K: 2 * graphRows})
	}
	c.inEveryState(check)
	c.put(row("another", 1, 2, 3, 4)) // or there would be nothing to build
	c.inEveryState(check)
}

func TestRowDeletedDuringABuildNeverReturns(t *testing.T) {
	t.Parallel()
	c := newSubject(t, 4, index.L2, 2)
	rows := numbered("", synth.New(4, 8).Take(graphRows))
	c.put(rows...)
	c.warm().status()
	gone := func(v *view) {
		v.wantRows("7", "8")
		v.search(client.Query{Vectors: [][]float32{rows[7].Vector}, K: 10})
		v.wantScan(client.Query{Vectors: [][]float32{rows[7].Vector}, K: 10, Exact: true})
	}

	// Hold the build when it has read the log and made its index, just before the upload.
	hold, reached, release := faultstore.Block(func(call faultstore.Call) bool { return call.Op == "Upload" })
	opened, err := collection.Open(t.Context(), faultstore.New(c.stack.store, hold), c.Name)
	must.OK(t, err)
	cache, err := collection.CacheConfig{Dir: t.TempDir()}.Open()
	must.OK(t, err)
	defer cache.Close()
	built := make(chan error, 1)
	go func() {
		_, err := builder.Build(t.Context(), opened, builder.Options{Cache: cache})
		built <- err
	}()
	select {
	case <-reached:
	case err := <-built:
		t.Fatalf("the build ended without an upload: %v", err)
	}
	c.delete("7")
	gone(c.warm())
	release()
	must.OK(t, <-built)
	_, err = protocol.AwaitWorkers(t.Context(), c.stack.nats, c.Name, func(w protocol.Worker) (bool, error) { return w.Snapshot == 1, nil })
	must.OK(t, err)

	pinned, err := c.stack.client.Get(t.Context(), c.Name, client.Lookup{IDs: []string{"7"}, Snapshot: 1})
	if err != nil || len(pinned.Rows) != 1 {
		t.Fatalf("the snapshot should still hold the row: %+v, %v", pinned, err)
	}
	c.inEveryState(gone)
}

func TestEmptiedCollectionAndChurn(t *testing.T) {
	t.Parallel()
	c, source := newSubject(t, 8, index.L2, 2), synth.New(8, 9)
	queries := source.Take(3)
	check := func(v *view) { v.wantNearest(10, queries...) }
	c.pad()
	c.delete(c.ids()...)
	c.inEveryState(check)
	c.put(row("one", source.Next()...))
	c.inEveryState(check)

	before := c.open().Catalog().ServingPart(0).Size
	var rounds []index.Row
	for i := range 10000 {
		id := "churn" + strconv.Itoa(i%10)
		rounds = append(rounds, row(id, source.Next()...), deletion(id))
	}
	for batch := range slices.Chunk(rounds, 999) { // odd, so that some batches end between a put and its delete
		c.put(batch...)
	}
	c.inEveryState(check)
	// What a worker holds after a build is this file. It may remember the ten ids, and no more.
	if after := c.open().Catalog().ServingPart(0).Size; after > before+4096 {
		t.Errorf("the snapshot grew from %d to %d bytes", before, after)
	}
}
