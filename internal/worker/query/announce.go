package query

import (
	"encoding/json"
	"errors"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/protocol"
)

// listenToAnnouncements subscribes to the news of segments and catalogs, and to roll calls.
func (w *worker) listenToAnnouncements() error {
	names := w.Collections
	if len(names) == 0 {
		names = []string{protocol.AnyCollection}
	}
	var err error
	for _, name := range names {
		err = errors.Join(err,
			w.listen(protocol.Subject(name, protocol.OpSegment), w.onSegment),
			w.listen(protocol.Subject(name, protocol.OpCatalog), w.onCatalog),
			w.listen(protocol.Subject(name, protocol.OpWorkers), w.onRollCall))
	}
	return err
}

func (w *worker) onSegment(msg *nats.Msg) {
	var s protocol.Segment
	c := w.find(protocol.CollectionOf(msg.Subject))
	if c != nil && json.Unmarshal(msg.Data, &s) == nil {
		c.announce(s)
	}
}

func (w *worker) onCatalog(msg *nats.Msg) {
	name := protocol.CollectionOf(msg.Subject)
	if c := w.find(name); c != nil {
		c.catalogAnnounced()
		return
	}
	w.watcher.Check(name, nil)
}

// onRollCall also has the catalog and the log read again, since whoever asks is likely to be waiting for a change.
// A roll call that the watcher has no room for goes unanswered, and the asker repeats it.
func (w *worker) onRollCall(msg *nats.Msg) {
	name := protocol.CollectionOf(msg.Subject)
	if c := w.find(name); c != nil {
		c.answerRollCall(msg)
		signal(c.needed)
		signal(c.catalogChanged)
		return
	}
	w.watcher.Check(name, func(err error) {
		if c := w.find(name); c != nil {
			c.answerRollCall(msg)
			return
		}
		respond(msg, w.unservedAnswer(err))
	})
}

// unservedAnswer answers a roll call about a collection that could not be opened, or that does not
// exist if err is nil.
func (w *worker) unservedAnswer(err error) protocol.Worker {
	if err == nil {
		return protocol.Worker{ID: w.id, State: protocol.Absent}
	}
	answer := protocol.Worker{ID: w.id, State: protocol.Loading, Problems: []string{err.Error()}}
	if isPermanent(err) {
		answer.Refused = err.Error()
	}
	return answer
}
