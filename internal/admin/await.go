package admin

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

const (
	pollEvery = 50 * time.Millisecond
	// A wait that makes no progress for this long says what it is waiting for.
	explainAfter = 10 * time.Second
	// Workers get extra time to fetch a snapshot, at this many bytes a second.
	slowDownload = 10 << 20
)

// Progress is told what an operation is doing, and the share that is done, which is negative if unknown.
type Progress func(stage string, done float64)

func (p Progress) set(stage string, done float64) {
	if p != nil {
		p(stage, done)
	}
}

// announce tells the workers of a changed catalog. The change stands without NATS, since they also poll.
func (a *Admin) announce(name string) *nats.Conn {
	conn, err := a.nats()
	if err != nil {
		a.warn("Not waiting for query workers: %v", err)
		return nil
	}
	protocol.AnnounceCatalog(conn, name)
	return conn
}

// awaitWorkers announces a new or dropped collection, and gives the query workers a while to follow.
func (a *Admin) awaitWorkers(ctx context.Context, name string, done func(protocol.Worker) bool) {
	conn := a.announce(name)
	if conn == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, min(a.cfg.Patience, explainAfter))
	defer cancel()
	_, err := protocol.AwaitWorkers(ctx, conn, name, func(w protocol.Worker) (bool, error) { return done(w), nil })
	if err != nil {
		a.warn("Some query workers have not followed yet. 'cairn status' says why.")
	}
}

// awaitServed announces a version, and returns once every query worker serves it.
func (a *Admin) awaitServed(ctx context.Context, c *collection.Collection, number int64, progress Progress) (served Served, err error) {
	name, version := c.Catalog().Name, c.Catalog().Version(number)
	if version == nil {
		return Served{Snapshot: Snapshot{Version: number}}, nil
	}
	served.Snapshot = describe(c.Catalog(), version)
	progress.set("waiting for the query workers", -1)
	conn := a.announce(name)
	if conn == nil {
		return served, nil
	}
	limit := a.cfg.Patience + time.Duration(version.Size()/slowDownload)*time.Second
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	served.Workers, err = protocol.AwaitServed(ctx, conn, name, number, func(ctx context.Context) (int64, error) {
		cat, err := c.Refresh(ctx)
		if err != nil {
			return 0, err
		}
		return cat.Serving, nil
	})
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("version %d is published, but not every query worker serves it after %s: see 'cairn status %s'",
			number, limit, name)
	}
	return served, err
}
