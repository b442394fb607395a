package admin

import (
	"context"
	"strings"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// DropsTopic reports whether dropping a collection should take its topics too.
func DropsTopic(cat *collection.Catalog, opts protocol.DropOptions) bool {
	return opts.DeleteTopic || !opts.KeepTopic && cat.Topic == collection.DefaultTopic(cat.Name)
}

// Drop deletes a collection from the store. With topics set it also deletes its Kafka topics, unless
// another collection reads them, and reports whether it did.
func (a *Admin) Drop(ctx context.Context, name string, topics bool) (topicsDeleted bool, err error) {
	c, err := a.openForWriting(ctx, name)
	if err != nil {
		return false, err
	}
	s := c.Catalog().Settings
	if err := c.Drop(ctx); err != nil {
		return false, err
	}
	a.awaitWorkers(ctx, name, func(w protocol.Worker) bool { return w.State == protocol.Absent })
	if !topics {
		return false, nil
	}
	if others := a.readersOf(ctx, s.Topic); len(others) > 0 {
		a.warn("Topic %s stays, because it feeds %s.", s.Topic, strings.Join(others, ", "))
		return false, nil
	}
	kafka, err := a.kafka()
	for _, topic := range []string{s.Topic, s.RejectsTopic()} {
		if err == nil {
			err = kafka.DeleteTopic(ctx, topic)
		}
	}
	if err != nil {
		a.warn("The collection is dropped, but a topic is left: %v", err)
	}
	return err == nil, nil
}
