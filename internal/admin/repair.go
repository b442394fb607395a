package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/cairn-search/cairn/internal/admin/repair"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/builder"
)

// Repair mends what Verify finds, and resumes the partitions that Kafka has lost messages of. With an error, the
// report has what was done, or is nil. It fills in the connections, the memory and the cache.
func (a *Admin) Repair(ctx context.Context, cfg repair.Config) (_ *repair.Report, err error) {
	for _, dir := range cfg.Copies {
		if _, err := os.ReadDir(dir); err != nil {
			return nil, fmt.Errorf("--from: %w", err)
		}
	}
	if cfg.DryRun {
		cfg.Store, err = a.store()
	} else {
		cfg.Store, err = a.probe(ctx)
	}
	if err != nil {
		return nil, err
	}
	cfg.Kafka, cfg.Build.Memory = a.kafka, builder.Memory(a.cfg.Memory.Bytes())
	cfg.Readers = func(ctx context.Context) []protocol.Offsets { return a.readerOffsets(ctx, cfg.Name) }
	report, err := a.runRepair(ctx, cfg)
	if errors.Is(err, collection.ErrNotFound) {
		_, err = a.open(ctx, cfg.Name) // which says what to do
		return report, cmp.Or(err, collection.ErrNotFound)
	}
	if err != nil || cfg.DryRun || len(report.Steps) == 0 {
		return report, a.storeError(err)
	}
	if len(report.Missing) > 0 {
		a.announce(cfg.Name)
		return report, nil
	}
	c, err := a.open(ctx, cfg.Name)
	if err == nil {
		_, err = a.awaitServed(ctx, c, c.Catalog().Serving, cfg.Build.Progress)
	}
	return report, err
}

// runRepair works in a directory of its own. In the configured one, making room could delete the last copy of a part.
func (a *Admin) runRepair(ctx context.Context, cfg repair.Config) (report *repair.Report, _ error) {
	if dir := a.cfg.Cache.Dir; dir != "" {
		cfg.Copies = append(slices.Clip(cfg.Copies), dir)
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, err
		}
	}
	dir, err := os.MkdirTemp(a.cfg.Cache.Dir, "cairn-repair-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	err = a.withMemory(cfg.Build.Memory, dir, func(cache *collection.Cache) (err error) {
		cfg.Build.Cache = cache
		report, err = repair.Run(ctx, cfg)
		return err
	})
	return report, err
}

// readerOffsets returns where each query worker stands in the log. A repair can do without.
func (a *Admin) readerOffsets(ctx context.Context, name string) (offsets []protocol.Offsets) {
	conn, err := a.nats()
	if err != nil {
		return nil
	}
	workers, _ := protocol.Workers(ctx, conn, name)
	for _, w := range workers {
		offsets = append(offsets, w.Offsets)
	}
	return offsets
}
