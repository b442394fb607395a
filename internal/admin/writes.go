package admin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/protocol"
)

// writeWait is one look at how far some writes have come.
type writeWait struct {
	left    int64  // messages that the slowest reader has yet to see
	stage   string // for a progress bar
	stalled string // what to tell the user if this state lasts
	served  bool
}

// Writer writes rows to one collection.
type Writer struct {
	client.Settings
	Client *client.Client
	name   string
	// stored is nil without a store. The client then asks the query workers, and its receipts name their incarnation.
	stored *collection.Collection
}

// Writer returns a collection's writer once it is clear that Kafka takes its writes.
func (a *Admin) Writer(ctx context.Context, name string) (*Writer, error) {
	w := &Writer{name: name}
	kafka, err := a.kafka()
	if err == nil {
		err = kafka.Ping(ctx)
	}
	if err == nil {
		w.Settings, w.stored, err = a.settings(ctx, name)
	}
	if err == nil {
		err = w.CheckWritable(name)
	}
	if err == nil {
		w.Client, err = a.client()
	}
	return w, err
}

// Put is the client's, with a receipt for the incarnation that the collection had when the writer was made.
func (w *Writer) Put(ctx context.Context, rows []client.Row) (client.Receipt, error) {
	receipt, err := w.Client.Put(ctx, w.name, rows)
	if w.stored != nil {
		receipt = protocol.NewReceipt(w.name, w.stored.Catalog().ID, receipt.Offsets)
	}
	return receipt, err
}

// AwaitWrites returns once every search will reflect the writes of a receipt. It reports false if no
// query worker runs: the writes are then in the store, which a worker reads before it answers.
func (a *Admin) AwaitWrites(ctx context.Context, name string, receipt client.Receipt, progress Progress) (served bool, err error) {
	var c *collection.Collection
	if a.hasStore() {
		if c, err = a.open(ctx, name); err != nil {
			return false, err
		}
		if receipt.Incarnations[name].Excludes(c.Catalog().ID) {
			return false, protocol.RecreatedError(name)
		}
	}
	var last writeWait
	var most int64
	moved, explained := time.Now(), false
	for {
		wait, err := a.lookAtWrites(ctx, c, name, receipt)
		if err != nil {
			return false, err
		}
		if wait.stalled == "" {
			if !wait.served {
				a.warn("No query worker runs. The writes are in the store, and one that starts will serve them.")
			}
			return wait.served, nil
		}
		if wait.left != last.left || wait.stage != last.stage {
			last, moved = wait, time.Now()
		}
		most = max(most, wait.left)
		progress.set(wait.stage, 1-float64(wait.left)/float64(max(most, 1)))
		if still := time.Since(moved); still > a.cfg.Patience {
			return false, fmt.Errorf("nothing moved for %s: %s", a.cfg.Patience, wait.stalled)
		} else if still > explainAfter && !explained {
			explained = true
			a.warn("Still waiting: %s", wait.stalled)
		}
		if !pause.For(ctx, min(pollEvery+time.Since(moved)/10, time.Second)) {
			return false, ctx.Err()
		}
	}
}

// lookAtWrites asks the store, if c is not nil, and then the query workers.
func (a *Admin) lookAtWrites(ctx context.Context, c *collection.Collection, name string, receipt client.Receipt) (writeWait, error) {
	if c != nil {
		ends, err := c.Ends(ctx)
		if errors.Is(err, collection.ErrNotFound) {
			return writeWait{}, protocol.Errorf(protocol.NotFound, "collection %q was dropped or re-created during the wait", name)
		} else if err != nil {
			return writeWait{}, err
		}
		stored := ends.Offsets()
		for _, stop := range c.Catalog().Stops {
			if next, ok := receipt.Offsets[int32(stop.Partition)]; ok && (stop.Rewound || stored[int32(stop.Partition)] < next) {
				return writeWait{}, fmt.Errorf("ingest has stopped: %s", stop.Reason)
			}
		}
		if left := behind(stored, receipt.Offsets); left > 0 {
			return writeWait{left: left, stage: "waiting for ingest", stalled: noIngest}, nil
		}
	}
	workers, silent, err := a.callWorkers(ctx, name, receipt)
	if err != nil || len(workers) == 0 && !silent && c != nil {
		return writeWait{}, err
	}
	current, err := a.currentIncarnation(ctx, c, name, receipt, workers)
	if err != nil {
		return writeWait{}, err
	}
	wait := writeWait{stage: "waiting for the query workers"}
	var problems []string
	for _, w := range workers {
		problems = append(problems, w.Problems...)
		if w.State == protocol.Serving && !current.Only(w.Incarnation) {
			problems = append(problems, fmt.Sprintf("query worker %s may hold a dropped collection of this name", w.ID))
			w.Offsets = nil
		}
		if w.State == protocol.Serving {
			wait.served, wait.left = true, max(wait.left, behind(w.Offsets, receipt.Offsets))
		}
	}
	switch {
	case wait.served && wait.left == 0:
	case len(problems) > 0:
		wait.stalled = strings.Join(problems, "; ")
	case silent:
		wait.stalled = "no query worker answers: check that 'query' is running, and not stuck"
	case len(workers) == 0:
		wait.stalled = noQueryWorker
	case c == nil && wait.served:
		wait.stalled = noIngest
	default:
		wait.stalled = fmt.Sprintf("a query worker is behind the store: see 'cairn status %s'", name)
	}
	return wait, nil
}

// currentIncarnation returns the incarnation that a receipt's writes are in. Without a store, it has a query worker
// settle any doubt, which fails if the receipt's has been replaced.
func (a *Admin) currentIncarnation(ctx context.Context, c *collection.Collection, name string, receipt client.Receipt,
	workers []protocol.Worker,
) (protocol.Incarnations, error) {
	if c != nil {
		return protocol.Incarnations(c.Catalog().ID), nil
	}
	named := receipt.Incarnations[name]
	if !slices.ContainsFunc(workers, func(w protocol.Worker) bool { return w.State == protocol.Serving && !named.Only(w.Incarnation) }) {
		return named, nil
	}
	cairn, err := a.client()
	if err != nil {
		return "", err
	}
	status, err := cairn.Status(ctx, name, protocol.NewReceipt(name, string(named), nil))
	switch {
	case err == nil:
		return protocol.Incarnations(status.Incarnation), nil
	case errors.Is(err, protocol.Recreated), errors.Is(err, protocol.NotFound):
		return "", err
	}
	return named, nil
}

// callWorkers gives the query workers a moment to reach a receipt, and returns their last answers.
// Silent means that something listens and did not answer, which is not the same as no worker running.
func (a *Admin) callWorkers(ctx context.Context, name string, receipt client.Receipt) (_ []protocol.Worker, silent bool, _ error) {
	conn, err := a.nats()
	if err != nil {
		return nil, false, err
	}
	moment, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	last := map[string]protocol.Worker{}
	_, err = protocol.AwaitWorkers(moment, conn, name, func(w protocol.Worker) (bool, error) {
		last[w.ID] = w
		return w.State != protocol.Serving || w.Offsets.Covers(receipt.Offsets), nil
	})
	if errors.Is(err, context.DeadlineExceeded) {
		silent, err = len(last) == 0, ctx.Err()
	}
	return slices.Collect(maps.Values(last)), silent, err
}

const (
	noIngest      = "no ingest worker is reading the topic: start 'ingest', or 'cairn dev'"
	noQueryWorker = "no query worker is running: start 'query', or 'cairn dev'"
	otherStore    = "query worker %s does not find the collection: check that it has the same --store"
)

// behind counts the messages from have to want.
func behind(have, want protocol.Offsets) (messages int64) {
	for p, next := range want {
		messages += max(next-have[p], 0)
	}
	return messages
}
