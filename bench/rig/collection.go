package rig

import (
	"log/slog"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
)

// Create makes an empty collection.
func (r *Rig) Create(name string, shards int) {
	r.Command("cairn", "create", name, "--dim", strconv.Itoa(r.Schema.Dim), "--metric", r.Schema.Metric.String(),
		"--partitions", strconv.Itoa(r.Partitions), "--shards", strconv.Itoa(shards))
}

// Put writes some rows to Kafka, through the Go client.
func (r *Rig) Put(name string, rows []client.Row) client.Receipt {
	return Must(r.Client.Put(r.Ctx, name, rows))
}

// Produce writes a table to Kafka, in no particular order.
func (r *Rig) Produce(name string, rows index.Table, put func(name string, rows []client.Row) client.Receipt) client.Offsets {
	// Each partition gets about 512 KiB of float32 from a call, which every broker accepts as one message.
	perPut := r.Partitions * max(1, (512<<10)/(4*r.Schema.Dim+16))
	atOnce := runtime.NumCPU() + 1 // so that the cores have work while one call waits for Kafka
	var mu sync.Mutex
	end := client.Offsets{}
	r.InParallel((rows.Len()+perPut-1)/perPut, atOnce, func(n int) {
		first := n * perPut
		batch := make([]client.Row, min(perPut, rows.Len()-first))
		for i := range batch {
			batch[i] = rows.Row(first + i)
			if batch[i].Kind == client.Put {
				batch[i].Vector = rows.Vector(first+i, make([]float32, r.Schema.Dim))
			}
		}
		receipt := put(name, batch)
		mu.Lock()
		defer mu.Unlock()
		end.Merge(receipt.Offsets)
	})
	return end
}

// Write gets a table into a collection's segments, through the Go client and an ingest worker of its own.
func (r *Rig) Write(name string, rows index.Table) {
	if rows.Len() == 0 {
		return
	}
	w := r.Ingest(name)
	w.AwaitStored(r.Ctx, r.Produce(name, rows, r.Put))
	w.Stop()
}

// Build runs the builder once.
func (r *Rig) Build(name string) Cost { return r.Command("builder", "--once", "--collection", name) }

// Update writes a table and then builds. It returns the cost of the build.
func (r *Rig) Update(name string, rows index.Table) Cost {
	r.Write(name, rows)
	return r.Build(name)
}

// Prepare makes a collection whose snapshot has all of a table's rows.
func (r *Rig) Prepare(name string, shards int, rows index.Table) {
	slog.Info("loading and building", "collection", name, "rows", rows.Len())
	r.Create(name, shards)
	r.Update(name, rows)
}

// Expect fails unless the query workers have some number of rows, and inTail of those are newer than the snapshot.
func (r *Rig) Expect(name string, rows, inTail int) {
	status := Must(r.Client.Status(r.Ctx, name, client.Receipt{}))
	if status.Rows != rows || status.TailRows != inTail {
		Failf("%s has %d rows with %d in the tail, want %d with %d", name, status.Rows, status.TailRows, rows, inTail)
	}
}

// Files are the sizes of some objects, by key.
type Files map[string]int64

// SnapshotFiles lists the store's index files.
func (r *Rig) SnapshotFiles() Files {
	files := Files{}
	for object, err := range r.Store.List(r.Ctx, "data/", "") {
		Check(err)
		if strings.HasSuffix(object.Key, ".index") {
			files[object.Key] = object.Size
		}
	}
	return files
}

// BytesSince adds up the files that an earlier listing lacks.
func (f Files) BytesSince(earlier Files) (sum int64) {
	for key, size := range f {
		if _, had := earlier[key]; !had {
			sum += size
		}
	}
	return sum
}
