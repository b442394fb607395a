package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/stream"
)

// defaultPartitions is the size of a new topic. In one partition, no producer can get the order of an id's writes wrong.
const defaultPartitions = 1

// Settings describe a new collection. Zero values after the schema ask for the defaults, and Partitions for what an
// existing topic has.
type Settings = collection.Settings

// Ensure is Create as `cairn create` and the admin subject take it.
func (a *Admin) Ensure(ctx context.Context, r protocol.CreateRequest) (reply protocol.CreateReply, _ error) {
	metric, err := index.ParseMetric(cmp.Or(r.Metric, index.L2.String()))
	if err != nil {
		return reply, config.UsageError{Err: err}
	}
	if r.Replicas < 0 {
		return reply, config.Usagef("%d replicas: there must be at least 1", r.Replicas)
	}
	want := Settings{
		Name: r.Name, Schema: index.Schema{Dim: r.Dim, Metric: metric}, Topic: r.Topic,
		Partitions: r.Partitions, Shards: r.Shards,
		Messages: protocol.Messages{
			IDColumn: r.IDColumn, VectorColumn: r.VectorColumn, Keyed: r.Keyed, NullVector: r.NullVector,
			ExcludeColumns: slices.Compact(slices.Sorted(slices.Values(r.ExcludeColumns))),
		},
	}
	if err := checkKeyColumns(r.IDColumn); err != nil {
		return reply, err
	}
	cat, err := a.create(ctx, want, r.CreateOptions)
	reply.Created = err == nil
	if r.IfNotExists && errors.Is(err, collection.ErrExists) {
		cat, err = a.Catalog(ctx, want.Name)
		if err == nil && cat.Schema != want.Schema {
			err = fmt.Errorf("collection %q %w, with %s and the metric %s", cat.Name, collection.ErrExists, english.Plural(cat.Dim, "dimension", ""), cat.Metric)
		} else if err == nil && !reflect.ValueOf(want.Messages).IsZero() && !reflect.DeepEqual(cat.Messages, want.Messages) {
			err = fmt.Errorf("collection %q %w, with another --id-column, --vector-column, --exclude-column, --null-vector or --keyed", cat.Name, collection.ErrExists)
		} else if err == nil && r.Writable && cat.ReadOnly {
			err = fmt.Errorf("collection %q %w, and was created without --writable", cat.Name, collection.ErrExists)
		}
	}
	if err == nil {
		reply.Collection = summary(cat)
	}
	return reply, err
}

// checkKeyColumns refuses a mistyped composite key. A stored catalog may have any such name, from when commas meant nothing.
func checkKeyColumns(idColumn string) error {
	parts := table.IDParts(idColumn)
	for i, part := range parts {
		if len(parts) > 1 && (part == "" || part != strings.TrimSpace(part) || part == table.VectorName || slices.Contains(parts[:i], part)) {
			return config.Usagef("--id-column is %.64q: name each column of the key once, other than the vector, with commas alone between, as in tenant,sku", idColumn)
		}
	}
	return nil
}

func summary(cat *collection.Catalog) protocol.Collection {
	return protocol.Collection{Name: cat.Name, Settings: cat.ForWriters(), Shards: cat.Shards}
}

// Create makes a collection, with its topics unless they exist.
func (a *Admin) Create(ctx context.Context, want Settings) (*collection.Catalog, error) {
	return a.create(ctx, want, protocol.CreateOptions{})
}

// create takes from opts only what is not among the settings.
func (a *Admin) create(ctx context.Context, want Settings, opts protocol.CreateOptions) (*collection.Catalog, error) {
	s := want
	s.Topic, s.Partitions, s.Shards = cmp.Or(s.Topic, collection.DefaultTopic(s.Name)), cmp.Or(s.Partitions, defaultPartitions), cmp.Or(s.Shards, 1)
	if err := s.Check(); err != nil {
		return nil, config.UsageError{Err: err}
	}
	store, err := a.probe(ctx)
	if err != nil {
		return nil, err
	}
	if _, err := collection.Open(ctx, store, s.Name); err == nil {
		return nil, fmt.Errorf("collection %q %w: choose another name, or run 'cairn drop %[1]s' first", s.Name, collection.ErrExists)
	}
	spans, created, err := a.prepareTopics(ctx, s, opts.Replicas)
	if err != nil {
		return nil, err
	}
	s.Partitions = cmp.Or(want.Partitions, len(spans))
	if s.Partitions > len(spans) {
		return nil, protocol.Errorf(protocol.BadRequest, "topic %q exists, with a partition count of %d: add partitions to it, or leave out --partitions", s.Topic, len(spans))
	}
	others := a.readersOf(ctx, s.Topic)
	s.OwnTopic = created || collection.IsCairnsTopic(s.Topic) ||
		slices.ContainsFunc(append(others, s.Name), func(name string) bool { return collection.OwnsTopic(ctx, store, name, s.Topic) })
	s.ReadOnly = !s.OwnTopic && !opts.Writable
	if len(others) > 0 && !s.ReadOnly {
		a.warn("Topic %s also feeds %s: a write to one collection reaches them all.", s.Topic, strings.Join(others, ", "))
	}
	c, err := collection.Create(ctx, store, s, spans, opts.FromStart)
	if err != nil {
		return nil, err
	}
	a.describeBacklog(c.Catalog(), spans)
	// A worker reads its store before it answers Absent, so such a worker has another store, and is not waited for.
	withOtherStore := ""
	a.awaitWorkers(ctx, s.Name, func(w protocol.Worker) bool {
		if w.State == protocol.Absent {
			withOtherStore = w.ID
		}
		return w.State != protocol.Loading
	})
	if withOtherStore != "" {
		a.warn(otherStore, withOtherStore)
	}
	return c.Catalog(), nil
}

// prepareTopics returns what each partition of the collection's topic holds, and whether it has created that topic.
func (a *Admin) prepareTopics(ctx context.Context, s collection.Settings, replicas int) (_ []collection.Span, created bool, _ error) {
	kafka, err := a.kafka()
	if err != nil {
		return nil, false, err
	}
	// Looking first lets a user without the right to create topics use ones that were made for them.
	ensure := func(topic string, partitions int) error {
		_, err := kafka.Partitions(ctx, topic)
		if errors.Is(err, stream.ErrNoTopic) {
			err = kafka.CreateTopic(ctx, topic, stream.TopicOptions{Partitions: partitions, Replicas: replicas, Durable: true, LogAppendTime: true})
			created = created || err == nil && topic == s.Topic
		}
		if errors.Is(err, stream.ErrTopicExists) {
			return nil
		}
		return err
	}
	if err := ensure(s.Topic, s.Partitions); err != nil {
		return nil, false, err
	}
	if _, err := kafka.Describe(ctx, s.Topic, s.Keyed); err != nil {
		return nil, false, err
	}
	placed, err := kafka.Inspect(ctx, s.Topic)
	if err != nil {
		return nil, false, err
	}
	if placed.Replicas == 1 && placed.Brokers > 1 {
		a.warn("Topic %s has one replica, on a cluster of %d brokers. If that broker fails, writes stop, and those not yet stored may be lost.", s.Topic, placed.Brokers)
	}
	if err := ensure(s.RejectsTopic(), 1); err != nil {
		return nil, false, err
	}
	held, err := kafka.Offsets(ctx, s.Topic)
	spans := make([]collection.Span, len(held))
	for p, span := range held {
		spans[p] = collection.Span(span)
	}
	return spans, created, err
}

func (a *Admin) describeBacklog(cat *collection.Catalog, spans []collection.Span) {
	var held, passed int64
	var trimmed []string
	for p, span := range spans {
		held += span.End - span.Start
		if span.Start > 0 {
			trimmed = append(trimmed, fmt.Sprintf("offset %d of partition %d", span.Start, p))
		}
		passed += cat.Start.At(p).Offset - span.Start
	}
	if passed > 0 {
		a.warn("Topic %s holds messages of the dropped collection (%d). They will not be read, unless it is created with --from-start.", cat.Topic, passed)
		return
	}
	if len(trimmed) > 0 {
		a.warn("Topic %s starts at %s, since Kafka has deleted the messages before. The collection lacks the rows that were last "+
			"written there, until their source sends them again.", cat.Topic, protocol.Shorten(strings.Join(trimmed, ", ")))
	}
	if held > 0 {
		a.warn("Topic %s already holds messages (%d). Ingest will read them into the collection.", cat.Topic, held)
	}
}

// readersOf names the collections that a topic feeds.
func (a *Admin) readersOf(ctx context.Context, topic string) (names []string) {
	list, _ := a.List(ctx) // a damaged neighbour must not block this collection
	for _, c := range list {
		if c.Topic == topic {
			names = append(names, c.Name)
		}
	}
	return names
}
