package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

const (
	// A batch fills a message for each of several partitions. Three batches are in memory at most.
	batchBytes = 8 << 20
	// Rows that trickle in through a pipe wait this long for company.
	batchDelay = 200 * time.Millisecond
	rowsQueued = 256
	// What a row or a field costs in memory beside its contents.
	overheadBytes = 96
)

// source hands rows to emit, in order, until emit returns false or they run out.
type source func(ctx context.Context, emit func(client.Row) bool) error

// sent is what Kafka has acknowledged.
type sent struct {
	Rows    int `json:"rows"`
	Deletes int `json:"deletes"`
	client.Receipt
}

// writer returns a function that writes rows, and whose receipts name the incarnation that the collection has now.
func (s *session) writer(ctx context.Context, name string) (func([]client.Row) (client.Receipt, error), error) {
	cairn, err := s.Client()
	if err != nil {
		return nil, err
	}
	incarnation, err := s.Incarnation(ctx, name)
	return func(rows []client.Row) (client.Receipt, error) {
		receipt, err := cairn.Put(ctx, name, rows)
		if incarnation != "" {
			receipt = protocol.NewReceipt(name, incarnation, receipt.Offsets)
		}
		return receipt, err
	}, err
}

// send writes a source's rows to a collection, reading the next batch while the last is on its way.
// The rows before an error in the source are still sent, and readErr is that error.
func (s *session) send(ctx context.Context, name string, rows source, acknowledged func(sent)) (total sent, readErr, err error) {
	total.Offsets = client.Offsets{}
	write, err := s.writer(ctx, name)
	if err != nil {
		return total, nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	queue, ended := make(chan client.Row, rowsQueued), make(chan error, 1)
	// Nobody waits for this goroutine after a failure, since it may be deep in a file's first pass.
	go func() {
		defer close(queue)
		ended <- rows(ctx, func(row client.Row) bool {
			select {
			case queue <- row:
				return true
			case <-ctx.Done():
				return false
			}
		})
	}()
	batches := make(chan []client.Row)
	go gather(ctx, queue, batches)
	for batch := range batches {
		receipt, err := write(batch)
		if err != nil {
			return total, nil, err
		}
		total.Merge(receipt)
		for _, row := range batch {
			if row.Kind == index.Delete {
				total.Deletes++
			} else {
				total.Rows++
			}
		}
		acknowledged(total)
	}
	if ctx.Err() != nil {
		return total, nil, ctx.Err()
	}
	return total, <-ended, nil
}

// gather cuts a stream of rows into batches.
func gather(ctx context.Context, rows <-chan client.Row, batches chan<- []client.Row) {
	defer close(batches)
	var (
		batch []client.Row
		bytes int
		due   <-chan time.Time
	)
	for open := true; open; {
		select {
		case <-ctx.Done():
			return
		case <-due:
		case row, ok := <-rows:
			open = ok
			if open {
				batch = append(batch, row)
				if len(batch) == 1 {
					due = time.After(batchDelay)
				}
				bytes += rowBytes(row)
				if bytes < batchBytes {
					continue
				}
			}
		}
		if len(batch) == 0 {
			continue
		}
		select {
		case <-ctx.Done():
			return
		case batches <- batch:
			batch, bytes, due = make([]client.Row, 0, len(batch)), 0, nil
		}
	}
}

func rowBytes(row client.Row) int {
	n := overheadBytes + len(row.ID) + 4*len(row.Vector)
	for _, value := range row.Fields {
		n += overheadBytes + valueBytes(value)
	}
	return n
}

func valueBytes(value any) (n int) {
	const memberBytes = 24
	switch v := value.(type) {
	case string:
		return len(v)
	case []string:
		for _, member := range v {
			n += memberBytes + len(member)
		}
	case []any:
		for _, member := range v {
			n += memberBytes + valueBytes(member)
		}
	case map[string]any:
		for _, member := range v {
			n += overheadBytes + valueBytes(member)
		}
	}
	return n
}

// await waits until what was sent is searchable, and reports whether a query worker confirmed it.
func (s *session) await(ctx context.Context, name string, receipt client.Receipt) (bool, error) {
	progress := s.track("waiting for the workers")
	defer progress.stop()
	served, err := s.AwaitWrites(ctx, name, receipt, progress.set)
	if errors.Is(err, client.ErrRecreated) || errors.Is(err, client.ErrNotFound) {
		return false, err
	} else if err != nil {
		return false, withOutcome{err, "the writes are safe in Kafka, but not yet searchable"}
	}
	return served, nil
}

func (t sent) String() string {
	if t.Deletes == 0 {
		return count(t.Rows, "row")
	}
	return fmt.Sprintf("%s and %s", count(t.Rows, "row"), count(t.Deletes, "delete"))
}
