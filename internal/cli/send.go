package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/admin"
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

// send writes a source's rows to a collection, reading the next batch while the last is on its way. Share says how much
// of the source has been read. The rows before an error in the source are still sent, and readErr is that error.
func (s *session) send(ctx context.Context, w *admin.Writer, rows source, share func(sent) float64) (total sent, readErr, err error) {
	start := time.Now()
	s.progress("loading", unknown)
	total.Offsets = client.Offsets{}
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
		receipt, err := w.Put(ctx, batch)
		if err != nil {
			return total, nil, err
		}
		total.Merge(receipt)
		for _, row := range batch {
			if !row.Kind.HasValues() {
				total.Deletes++
			} else {
				total.Rows++
			}
		}
		s.progress(fmt.Sprintf("sent %s, %s a second", total, perSecond(total.Rows+total.Deletes, time.Since(start))), share(total))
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
	s.progress("waiting for the workers", unknown)
	served, err := s.AwaitWrites(ctx, name, receipt, s.progress)
	if err != nil && !errors.Is(err, client.ErrRecreated) && !errors.Is(err, client.ErrNotFound) {
		err = withOutcome{err, "the writes are safe in Kafka, but not yet searchable"}
	}
	return served, err
}

func (t sent) String() string {
	if t.Deletes == 0 {
		return count(t.Rows, "row")
	}
	return fmt.Sprintf("%s and %s", count(t.Rows, "row"), count(t.Deletes, "delete"))
}
