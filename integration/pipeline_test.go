//go:build integration

package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
)

func TestPipeline(t *testing.T) {
	t.Parallel()
	d := deploy(t, "pipeline", stack.Env("pipeline"), "--partitions", "3")
	ingest, query := d.start("ingest"), d.start("query")
	expect := func(want collectionStatus) {
		t.Helper()
		if got := d.status(); got != want {
			t.Fatalf("status is %+v, want %+v", got, want)
		}
		d.checkRows()
		// The target is a mean of 0.95, and this is a sample of 100 queries.
		if recall := d.recall(); recall < 0.92 {
			t.Fatalf("recall is %.3f", recall)
		}
	}

	d.load(0, 8000)
	expect(collectionStatus{Rows: 8000, TailRows: 8000})
	d.cairn("build")
	expect(collectionStatus{Rows: 8000, Snapshot: 1})

	d.load(7500, 9000)
	d.delete(0, 500)
	expect(collectionStatus{Rows: 8500, TailRows: 1500, Snapshot: 1})

	for range 2 { // the second run has nothing to do
		if err := teststack.Worker(t, d.env, "builder", "--once").Wait(); err != nil {
			t.Fatal(err)
		}
	}
	d.awaitSnapshot(2)
	expect(collectionStatus{Rows: 8500, Snapshot: 2})

	d.cairn("rollback", "1")
	expect(collectionStatus{Rows: 8500, TailRows: 1500, Snapshot: 1})
	d.cairn("verify")

	builder := d.start("builder")
	checkDocumentedMetrics(t, ingest, builder, query)
	for _, w := range []monitored{ingest, builder, query} {
		if _, err := teststack.Fetch(w.addr, "/healthz"); err != nil {
			t.Error(err)
		}
		if err := w.Stop(); err != nil {
			t.Errorf("SIGTERM: %v", err)
		}
	}
}

func (d *deployment) awaitSnapshot(version int) {
	d.t.Helper()
	d.await(func(s collectionStatus) bool { return s.Snapshot == version && s.TailRows == 0 })
}

// await polls the status, which is printed even when the exit code reports a problem.
func (d *deployment) await(done func(collectionStatus) bool) {
	d.t.Helper()
	err := teststack.Eventually(func() error {
		var s collectionStatus
		r := teststack.Run(d.t, d.env, teststack.Program(d.t, "cairn"), "status", d.name, "--json")
		if err := json.Unmarshal([]byte(r.Stdout), &s); err != nil || !done(s) {
			return errors.Join(err, fmt.Errorf("status is %s%s", r.Stdout, r.Stderr))
		}
		return nil
	})
	if err != nil {
		d.t.Fatal(err)
	}
}

func TestKilledWorkerKeepsEveryRowOnce(t *testing.T) {
	t.Parallel()
	d := deploy(t, "killed", stack.Env("killed"), "--partitions", "2", "--shards", "2")
	workers := []monitored{
		d.start("ingest", "--session-timeout", "3s"),
		d.start("builder", "--every", "200ms", "--poll", "200ms"),
		d.start("query"),
	}
	for round, w := range slices.Concat(workers, workers) {
		first := 300 * round
		d.load(first, first+400, "--no-wait") // in flight when the worker dies
		w.Kill()
		d.load(first+200, first+500, "--no-wait")
		if err := w.Start(); err != nil {
			t.Fatal(err)
		}
		w.awaitReady(t)
		// These ids reach both partitions, so the wait for them covers the loads too.
		d.delete(first+150, first+250)
		d.checkRows()
	}

	d.cairn("build")
	for _, w := range workers {
		w.Kill()
	}
	d.start("query") // from the store alone
	d.checkRows()
	d.cairn("verify")
}

// TestRestoreFromCopy follows the backup and restore of docs/operations.md.
func TestRestoreFromCopy(t *testing.T) {
	t.Parallel()
	d := deploy(t, "restored", stack.Env("original"), "--partitions", "4")
	ingest, query := d.start("ingest"), d.start("query")
	d.load(0, 300)
	d.cairn("build")
	d.load(200, 400)

	ctx := t.Context()
	bucket, err := objectstore.Open("s3://"+teststack.Bucket, stack.S3.Config())
	if err != nil {
		t.Fatal(err)
	}
	for _, part := range []string{"original/catalogs/", "original/data/"} {
		for object, err := range bucket.List(ctx, part, "") {
			data, _, getErr := bucket.Get(ctx, object.Key)
			if err := errors.Join(err, getErr, bucket.Create(ctx, strings.Replace(object.Key, "original", "copy", 1), data)); err != nil {
				t.Fatal(err)
			}
		}
		d.load(350, 450) // writes go on during the copy, and after it
	}
	d.delete(0, 100)
	if err := errors.Join(ingest.Stop(), query.Stop()); err != nil {
		t.Fatal(err)
	}

	d.env = stack.Env("copy")
	d.cairn("verify")
	d.start("ingest")
	d.start("query")
	d.await(func(s collectionStatus) bool { return s.Lag == 0 })
	d.checkRows()
}
