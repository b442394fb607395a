package rig

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
)

// Create makes an empty collection.
func (r *Rig) Create(ctx context.Context, name string, shards int) error {
	_, err := r.Command(ctx, "cairn", "create", name, "--dim", strconv.Itoa(r.Schema.Dim), "--metric", r.Schema.Metric.String(),
		"--partitions", strconv.Itoa(r.Partitions), "--shards", strconv.Itoa(shards))
	return err
}

// PutFunc writes some rows to Kafka.
type PutFunc func(ctx context.Context, name string, rows []client.Row) (client.Receipt, error)

// Produce writes a table to Kafka, in no particular order.
func (r *Rig) Produce(ctx context.Context, name string, rows index.Table, put PutFunc) (client.Offsets, error) {
	// Each partition gets about 512 KiB of float32 from a call, which every broker accepts as one message.
	perPut := r.Partitions * max(1, (512<<10)/(4*r.Schema.Dim+16))
	var mu sync.Mutex
	end := client.Offsets{}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.NumCPU() + 1) // so that the cores have work while one call waits for Kafka
	for first := 0; first < rows.Len() && groupCtx.Err() == nil; first += perPut {
		group.Go(func() error {
			batch := make([]client.Row, min(perPut, rows.Len()-first))
			for i := range batch {
				batch[i] = rows.Row(first + i)
				if batch[i].Kind == client.Put {
					batch[i].Vector = rows.Vector(first+i, make([]float32, r.Schema.Dim))
				}
			}
			receipt, err := put(groupCtx, name, batch)
			mu.Lock()
			defer mu.Unlock()
			end.Merge(receipt.Offsets)
			return err
		})
	}
	return end, cmp.Or(group.Wait(), ctx.Err())
}

// Write gets a table into a collection's segments, through the Go client and an ingest worker of its own.
func (r *Rig) Write(ctx context.Context, name string, rows index.Table) error {
	if rows.Len() == 0 {
		return nil
	}
	w, err := r.Ingest(name)
	if err != nil {
		return err
	}
	end, err := r.Produce(ctx, name, rows, r.Client.Put)
	if err != nil {
		return err
	}
	return cmp.Or(w.AwaitStored(ctx, end), w.Stop())
}

// Build runs the builder once.
func (r *Rig) Build(ctx context.Context, name string) (Cost, error) {
	return r.Command(ctx, "builder", "--once", "--collection", name)
}

// Update writes a table and then builds. It returns the cost of the build.
func (r *Rig) Update(ctx context.Context, name string, rows index.Table) (Cost, error) {
	if err := r.Write(ctx, name, rows); err != nil {
		return Cost{}, err
	}
	return r.Build(ctx, name)
}

// Prepare makes a collection whose snapshot has all of a table's rows.
func (r *Rig) Prepare(ctx context.Context, name string, shards int, rows index.Table) error {
	slog.Info("loading and building", "collection", name, "rows", rows.Len())
	if err := r.Create(ctx, name, shards); err != nil {
		return err
	}
	_, err := r.Update(ctx, name, rows)
	return err
}

// Expect fails unless the query workers have some number of rows, and inTail of those are newer than the snapshot.
func (r *Rig) Expect(ctx context.Context, name string, rows, inTail int) error {
	status, err := r.Client.Status(ctx, name, client.Receipt{})
	if err == nil && (status.Rows != rows || status.TailRows != inTail) {
		err = fmt.Errorf("%s has %d rows with %d in the tail, want %d with %d", name, status.Rows, status.TailRows, rows, inTail)
	}
	return err
}

// Files are the sizes of some objects, by key.
type Files map[string]int64

// SnapshotFiles lists the store's index files.
func (r *Rig) SnapshotFiles(ctx context.Context) (Files, error) {
	files := Files{}
	for object, err := range r.Store.List(ctx, "data/", "") {
		if err != nil {
			return nil, err
		}
		if strings.HasSuffix(object.Key, ".index") {
			files[object.Key] = object.Size
		}
	}
	return files, nil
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
