package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// ingestResult compares two consumers of the same backlog, in vectors a second.
type ingestResult struct {
	Model bool `json:"model"`
	// Searchable is set if a query worker ran too, and the clock stopped when it had every row.
	Searchable bool    `json:"searchable"`
	Ingest     float64 `json:"ingest_per_second"`
	Copy       float64 `json:"copy_per_second"`
	Ratio      float64 `json:"ratio"`
	// MessageBytes is the size of a vector in Kafka, with its id.
	MessageBytes float64 `json:"message_bytes_per_vector"`
	// FirstSegment is how much of Seconds passed before the first segment, the worker's start included.
	Seconds      float64 `json:"seconds"`
	FirstSegment float64 `json:"first_segment_seconds"`
}

// loadMain fills the main collection. Nothing is built yet, so this is ingest without a model.
func (r *rig) loadMain(ctx context.Context) (err error) {
	if !r.wants("ingest") {
		r.loaded, err = r.load(ctx, mainCollection, 1)
		return err
	}
	const scratch = "scratch"
	if err := errors.Join(r.create(ctx, mainCollection, 1), r.create(ctx, scratch, 1)); err != nil {
		return err
	}
	if r.loaded, err = r.race(ctx, mainCollection, ingestResult{}); err != nil {
		return err
	}
	_, err = r.race(ctx, scratch, ingestResult{Searchable: true})
	return err
}

// measureIngestWithModel writes every row again, now that a snapshot has a model to encode them by.
func (r *rig) measureIngestWithModel(ctx context.Context) error {
	// The query worker goes first, so that it does not start by reading the other run's segments.
	for _, searchable := range []bool{true, false} {
		if _, err := r.race(ctx, mainCollection, ingestResult{Model: true, Searchable: searchable}); err != nil {
			return err
		}
	}
	return nil
}

// load makes a collection and gets every row into its segments.
func (r *rig) load(ctx context.Context, name string, shards int) (client.Offsets, error) {
	if err := r.create(ctx, name, shards); err != nil {
		return nil, err
	}
	end, err := r.produce(ctx, name)
	if err != nil {
		return nil, err
	}
	if _, err := r.ingest(ctx, name, end); err != nil {
		return nil, err
	}
	return end, r.stopWorkers()
}

// race puts the data set in Kafka, then times the plain consumer and the ingest worker on it.
func (r *rig) race(ctx context.Context, name string, result ingestResult) (client.Offsets, error) {
	from, err := r.kafka.Offsets(ctx, collection.DefaultTopic(name))
	if err != nil {
		return nil, err
	}
	end, err := r.produce(ctx, name)
	if err != nil {
		return nil, err
	}
	// The plain consumer gets the better of two tries, and warms Kafka and the page cache for both.
	for range 2 {
		took, size, err := r.copyTopic(ctx, name, from, end)
		if err != nil {
			return nil, fmt.Errorf("the plain consumer: %w", err)
		}
		result.Copy = max(result.Copy, float64(len(r.data.rows))/took.Seconds())
		result.MessageBytes = float64(size) / float64(len(r.data.rows))
	}
	if result.Searchable {
		if _, err := r.startQuery(ctx, name); err != nil {
			return nil, err
		}
	}
	start := time.Now()
	first, err := r.ingest(ctx, name, end)
	if err != nil {
		return nil, err
	}
	if result.Searchable {
		if _, err := r.awaitRows(ctx, name, end); err != nil {
			return nil, err
		}
	}
	result.Seconds, result.FirstSegment = time.Since(start).Seconds(), first.Sub(start).Seconds()
	result.Ingest = float64(len(r.data.rows)) / result.Seconds
	result.Ratio = result.Ingest / result.Copy
	r.report.Ingest = append(r.report.Ingest, result)
	fmt.Printf("\nIngest %s a model, until %s: %.0f vectors/s; plain copy %.0f; ratio %.2f\n",
		map[bool]string{false: "without", true: "with"}[result.Model],
		map[bool]string{false: "the segments are stored", true: "a query worker has every row"}[result.Searchable],
		result.Ingest, result.Copy, result.Ratio)
	fmt.Printf("  %.0f bytes a vector; %.2f s, of which %.2f s until the first segment\n", result.MessageBytes, result.Seconds, result.FirstSegment)
	return end, r.stopWorkers()
}

// ingest starts an ingest worker, and waits until it has announced segments up to end. It returns
// when the first one came.
func (r *rig) ingest(ctx context.Context, name string, end client.Offsets) (first time.Time, err error) {
	ctx, cancel := context.WithTimeout(ctx, teststack.Patience)
	defer cancel()
	sub, err := r.watchSegments(name)
	if err != nil {
		return first, err
	}
	defer func() { _ = sub.Unsubscribe() }()
	worker, err := r.startIngest(name)
	if err != nil {
		return first, err
	}
	if first, err = awaitSegments(ctx, sub, end); err != nil {
		return first, fmt.Errorf("%w\n%s", err, worker.Tail())
	}
	return first, nil
}

// watchSegments subscribes to the announcements of a collection's segments from now on.
func (r *rig) watchSegments(name string) (*nats.Subscription, error) {
	sub, err := r.nats.SubscribeSync(protocol.Subject(name, protocol.OpSegment))
	if err != nil {
		return nil, err
	}
	return sub, r.nats.Flush()
}

// awaitSegments reads announcements until they reach end. It returns when the first one came.
func awaitSegments(ctx context.Context, sub *nats.Subscription, end client.Offsets) (first time.Time, _ error) {
	for stored := (client.Offsets{}); !stored.Covers(end); {
		msg, err := sub.NextMsgWithContext(ctx)
		if err != nil {
			return first, fmt.Errorf("segments reach %v of %v: %w", stored, end, err)
		}
		var s protocol.Segment
		if err := protocol.Decode(msg.Data, &s); err != nil {
			return first, err
		}
		if len(stored) == 0 {
			first = time.Now()
		}
		stored.Merge(client.Offsets{s.Partition: s.Next})
	}
	return first, nil
}

// copyTopic is the plain consumer. It reads all partitions at once and stores the values unread,
// in large objects, fetching the next while one uploads. It returns the time and the bytes.
func (r *rig) copyTopic(ctx context.Context, name string, from []stream.Span, end client.Offsets) (time.Duration, int64, error) {
	const prefix = "copies/"
	start := time.Now()
	group, groupCtx := errgroup.WithContext(ctx)
	for partition, next := range end {
		reader := r.kafka.NewReader(collection.DefaultTopic(name), int(partition), from[partition].End)
		objects := make(chan []byte)
		group.Go(func() error {
			defer close(objects)
			return fetchObjects(groupCtx, reader, next, objects)
		})
		group.Go(func() error {
			n := 0
			for object := range objects {
				if err := r.store.Create(groupCtx, fmt.Sprintf("%s%d-%d", prefix, partition, n), object); err != nil {
					return err
				}
				n++
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return 0, 0, err
	}
	took := time.Since(start)
	var copied int64
	for object, err := range r.store.List(ctx, prefix, "") {
		if err == nil {
			copied += object.Size
			err = r.store.Delete(ctx, object.Key)
		}
		if err != nil {
			return 0, 0, err
		}
	}
	return took, copied, nil
}

func fetchObjects(ctx context.Context, reader *stream.Reader, end int64, objects chan<- []byte) error {
	const objectBytes = 8 << 20
	// Two buffers take turns: a send completes only once the upload before it has ended.
	var object, spare []byte
	for reader.Offset() < end {
		messages, err := reader.Fetch(ctx, time.Second)
		if err != nil {
			return err
		}
		for _, m := range messages {
			object = append(object, m.Value...)
		}
		if len(object) >= objectBytes || reader.Offset() >= end {
			select {
			case objects <- object:
				object, spare = spare[:0], object
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	return nil
}
