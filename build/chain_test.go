package build

import (
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// chain is a snapshot that is updated again and again, and a map of what it should hold.
type chain struct {
	*testing.T
	schema   index.Schema
	files    []*index.File
	snapshot *index.Snapshot
	x        *index.Index
	want     map[string]index.Row // deletions too
	writes   int64
	size     int64 // of the last file
}

func newChain(t *testing.T, m index.Metric, rows index.Rows) *chain {
	c := &chain{T: t, schema: index.Schema{Dim: len(rows[0].Vector), Metric: m}, want: map[string]index.Row{}}
	c.x = must.Get(index.New(c.schema, nil))
	c.update(rows, Options{})
	return c
}

// update applies rows, in order, and builds. It returns how many files stayed.
func (c *chain) update(rows index.Rows, opts Options) int {
	c.Helper()
	for i := range rows {
		c.writes++
		rows[i].Version = index.Version{Stamp: c.writes}
		c.want[rows[i].ID] = rows[i]
	}
	must.OK(c, c.x.Apply(rows))
	return c.build(opts)
}

// build writes what the index holds, and goes on from that. It returns how many files stayed.
func (c *chain) build(opts Options) int {
	c.Helper()
	f := must.Get(os.Create(filepath.Join(c.TempDir(), "file")))
	defer f.Close()
	kept, err := Update(c.Context(), f, c.schema, c.x.Table(), opts)
	must.OK(c, err)
	file := must.Get(index.OpenFile(f.Name()))
	c.files, c.size = append(slices.Clip(c.files[:kept]), file), must.Get(f.Stat()).Size()
	joined := must.Get(index.Join(c.files...))
	c.Cleanup(func() {
		must.OK(c, joined.Close())
		must.OK(c, file.Close())
	})
	c.snapshot, c.x = joined, must.Get(index.New(c.schema, joined))
	return kept
}

func (c *chain) data() *snapshot.Data {
	return c.x.Table().(snapshot.Successor).Origin().Data
}

// checkRows compares the index with the map, and returns how many rows are live.
func (c *chain) checkRows() int {
	c.Helper()
	table, live := c.x.Table(), 0
	if table.Len() != len(c.want) {
		c.Fatalf("%d rows and deletions, want %d", table.Len(), len(c.want))
	}
	for i := range table.Len() {
		got := table.Row(i)
		stored, found, _ := c.x.Lookup(got.ID)
		if got.Kind == index.Put {
			live++
		}
		if got.Kind == index.Put && !got.NoVector {
			got.Vector = table.Vector(i, make([]float32, c.schema.Dim))
		}
		if want := c.want[got.ID]; !reflect.DeepEqual(got, want) || found != (want.Kind == index.Put) || found && !reflect.DeepEqual(stored, want) {
			c.Fatalf("the table has %+v and Get gives %+v, want %+v", got, stored, want)
		}
	}
	return live
}

// check compares a new snapshot with the map, and makes sure that the graph is sound.
func (c *chain) check() {
	c.Helper()
	live := c.checkRows()
	if info := c.snapshot.Info(); info.Rows != live || c.x.Stats().Rows != live || info.Deletes != len(c.want)-live {
		c.Fatalf("%+v, want %d rows of %d", info, live, len(c.want))
	}
	d := c.data()
	if d.Model == nil {
		return
	}
	first := uint32(0)
	for !d.IsLinked(first) {
		first++
	}
	reached, queue := map[uint32]bool{first: true}, []uint32{first}
	for i := 0; i < len(queue); i++ {
		edges := d.Graph.Neighbours(queue[i])
		spare := d.Graph.Places(queue[i])[len(edges):]
		if len(slices.Compact(slices.Sorted(slices.Values(edges)))) < len(edges) || len(slices.Compact(slices.Clone(spare))) > 1 {
			c.Fatalf("node %d has the places %v", queue[i], d.Graph.Places(queue[i]))
		}
		for _, to := range edges {
			if !d.IsLinked(to) {
				c.Fatalf("node %d has an edge to %d, which is gone or a duplicate", queue[i], to)
			}
			if !reached[to] {
				reached[to], queue = true, append(queue, to)
			}
		}
	}
	if len(reached) != d.Nodes {
		c.Fatalf("edges reach %d of %d nodes", len(reached), d.Nodes)
	}
}
