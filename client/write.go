package client

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

const (
	// Larger messages are no faster, and are held whole by everyone who reads them.
	maxMessageBytes    = 1 << 20
	partitionsInFlight = 16
	// A collection can be dropped and made again. `cairn create` calls the workers' roll for longer than this, so a
	// write that follows it knows of the new collection.
	targetLifetime = 200 * time.Millisecond
	// Config.Settings may be costly, and names no incarnation.
	settingsLifetime = time.Second
	// How long a write waits for news of a collection that it already knows.
	targetPatience = time.Second
	// How long to go without asking again, once asking has failed.
	targetGrace = 30 * time.Second
)

// target is where a collection's writes go.
type target struct {
	Settings
	messageBytes int
	// topicPartitions counts the partitions that the topic has now, which other producers may use.
	topicPartitions int
	expires         time.Time
	// seen is where a query worker last stood. Unsure means that its incarnation may have been replaced since.
	seen   protocol.Position
	unsure bool
}

// Put writes rows, and returns once Kafka has them on all in-sync replicas. A row replaces any
// earlier one with its id, in this call or in one that has returned.
//
// If a row is bad, the error is a [*RowError] and nothing was sent. After any other error some rows
// may have been written, and it is safe to put them all again.
func (c *Client) Put(ctx context.Context, collection string, rows []Row) (Receipt, error) {
	return c.write(ctx, collection, func(t target) ([][]Row, error) { return t.route(rows) })
}

// Patch changes rows, in the manner of [Client.Put]. Each sets the Fields that it has, removes those that are nil, and sets
// the Vector if it has one. The rest stay, so writers who change different fields lose nothing. An id without a row gets none.
// A [Delete] among the rows stays one.
func (c *Client) Patch(ctx context.Context, collection string, rows []Row) (Receipt, error) {
	rows = slices.Clone(rows)
	for i := range rows {
		if rows[i].Kind == Put {
			rows[i].Kind = Patch
		}
	}
	return c.Put(ctx, collection, rows)
}

// write sends the rows that route gives for each partition.
func (c *Client) write(ctx context.Context, collection string, route func(target) ([][]Row, error)) (Receipt, error) {
	kafka, t, err := c.connect(ctx, collection)
	if err == nil {
		err = t.CheckWritable(collection)
	}
	if err != nil {
		return Receipt{}, err
	}
	byPartition, err := route(t)
	if err != nil {
		return Receipt{}, err
	}
	var mu sync.Mutex
	offsets := Offsets{}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(partitionsInFlight)
	for partition, rows := range byPartition {
		if len(rows) == 0 {
			continue
		}
		group.Go(func() error {
			next, err := t.produce(ctx, kafka, partition, rows)
			mu.Lock()
			defer mu.Unlock()
			offsets[int32(partition)] = next
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return Receipt{}, err
	}
	return protocol.NewReceipt(collection, t.incarnationOf(offsets), offsets), nil
}

// incarnationOf names the incarnation that a write went to. Kafka does not say, so this is the one that a
// query worker last named, and is marked as unsure unless that news was fresh and fits the offsets.
func (t target) incarnationOf(offsets Offsets) string {
	unsure := t.unsure
	for partition, next := range offsets {
		unsure = unsure || next <= t.seen.Offsets[partition] // only a new topic gives out an offset again
	}
	if unsure && t.seen.Incarnation != "" {
		return t.seen.Incarnation + protocol.Unsure
	}
	return t.seen.Incarnation
}

// Delete removes rows by id, in the manner of [Client.Put]. An id need not exist.
func (c *Client) Delete(ctx context.Context, collection string, ids ...string) (Receipt, error) {
	rows := make([]Row, len(ids))
	for i, id := range ids {
		rows[i] = Row{ID: id, Kind: Delete}
	}
	return c.Put(ctx, collection, rows)
}

// route checks rows and sorts them by partition, keeping their order within each.
//
// Another producer may have written an id to any partition, and between partitions only clocks decide. So a delete also
// goes to each of the others, where it takes out whatever came before it.
func (t target) route(rows []Row) ([][]Row, error) {
	byPartition, topic := make([][]Row, t.topicPartitions), topicOf(t.Settings)
	for i, row := range rows {
		if err := topic.CheckRow(row); err != nil {
			return nil, &RowError{Index: i, ID: row.ID, Err: err}
		}
		home := protocol.PartitionOf(row.ID, t.Partitions)
		if byPartition[home] == nil {
			byPartition[home] = make([]Row, 0, (len(rows)+len(rows)/8)/t.Partitions+1)
		}
		byPartition[home] = append(byPartition[home], row)
		for p := 0; row.Kind == Delete && p < len(byPartition); p++ {
			if p != home {
				byPartition[p] = append(byPartition[p], Row{Kind: index.ConditionalDelete, ID: row.ID, Before: math.MaxInt64})
			}
		}
	}
	return byPartition, nil
}

func topicOf(s Settings) arrowio.Topic {
	return arrowio.Topic{Schema: s.Schema, Columns: arrowio.Columns{ID: s.IDColumn, Vector: s.VectorColumn}, Keyed: s.Keyed}
}

// produce sends one batch at a time, so that a retry cannot overtake a later write. A batch is one message of
// many rows, or for a keyed collection many messages.
func (t target) produce(ctx context.Context, kafka *stream.Client, partition int, rows []Row) (next int64, err error) {
	for topic := topicOf(t.Settings); len(rows) > 0; {
		var batch []stream.Record
		first := rows[0].ID
		for size := 0; len(rows) > 0 && (batch == nil || t.Keyed && size < t.messageBytes/2); {
			key, value, n, err := topic.Encode(rows, t.messageBytes)
			if err != nil {
				return 0, fmt.Errorf("encoding rows: %w", err)
			}
			batch, size, rows = append(batch, stream.Record{Key: key, Value: value}), size+len(key)+len(value), rows[n:]
		}
		if next, err = kafka.Produce(ctx, t.Topic, partition, batch...); err != nil {
			return 0, fmt.Errorf("writing the rows from id %.64q: %w", first, err)
		}
	}
	return next, nil
}

// connect returns the Kafka client, and where a collection's writes go.
func (c *Client) connect(ctx context.Context, collection string) (*stream.Client, target, error) {
	kafka, err := c.producer()
	if err != nil {
		return nil, target{}, err
	}
	t, err := c.target(ctx, kafka, collection)
	return kafka, t, err
}

func (c *Client) producer() (*stream.Client, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closed:
		return nil, errors.New("the client is closed")
	case c.kafka != nil:
		return c.kafka, nil
	case len(c.cfg.Kafka.Brokers) == 0:
		return nil, errors.New("writing needs Kafka: set Config.Kafka.Brokers")
	}
	var err error
	c.kafka, err = stream.New(c.cfg.Kafka)
	return c.kafka, err
}

// target returns what is known of a collection. Once it is known, writes outlive the query workers.
func (c *Client) target(ctx context.Context, kafka *stream.Client, collection string) (target, error) {
	c.mu.Lock()
	old, known := c.targets[collection]
	c.mu.Unlock()
	if known && time.Now().Before(old.expires) {
		return old, nil
	}
	ask := ctx
	if known {
		var cancel context.CancelFunc
		ask, cancel = context.WithTimeout(ctx, targetPatience)
		defer cancel()
	}
	t, err := c.describe(ask, kafka, collection, old)
	switch {
	case err == nil && c.cfg.Settings != nil:
		t.expires = time.Now().Add(settingsLifetime)
	case err == nil:
		t.expires = time.Now().Add(targetLifetime)
	case known && ctx.Err() == nil && !errors.Is(err, ErrNotFound):
		t, err = old, nil
		t.expires, t.unsure = time.Now().Add(targetGrace), true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		c.targets[collection] = t
	} else if errors.Is(err, ErrNotFound) {
		delete(c.targets, collection)
	}
	return t, err
}

func (c *Client) describe(ctx context.Context, kafka *stream.Client, collection string, old target) (target, error) {
	s, err := c.status(ctx, collection)
	if err != nil {
		return target{}, err
	}
	if s.Partitions < 1 {
		return target{}, fmt.Errorf("collection %q has %d partitions", collection, s.Partitions)
	}
	t := target{Settings: s.Settings, messageBytes: old.messageBytes, seen: s.Position, unsure: s.Stale}
	t.topicPartitions = max(s.Partitions, len(s.Offsets))
	if reflect.DeepEqual(t.Settings, old.Settings) && t.seen.Incarnation == old.seen.Incarnation {
		t.topicPartitions = max(t.topicPartitions, old.topicPartitions)
		return t, nil
	}
	topic, err := kafka.Describe(ctx, s.Topic, s.Keyed)
	if err != nil {
		return target{}, err
	}
	t.messageBytes, t.topicPartitions = min(maxMessageBytes, topic.MaxMessageBytes), max(s.Partitions, topic.Partitions)
	return t, nil
}

func (c *Client) status(ctx context.Context, collection string) (*Status, error) {
	if c.cfg.Settings == nil {
		return c.Status(ctx, collection, Receipt{})
	}
	settings, err := c.cfg.Settings(ctx, collection)
	return &Status{Settings: settings}, err
}
