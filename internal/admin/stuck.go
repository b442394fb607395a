package admin

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/stream"
)

// A partition is called stuck at some stage if it does not move there in this time, while messages wait.
const stuckAfter = 2 * time.Second

// unmoved looks at some partitions until each has moved from where it stood, or stuckAfter has passed, and
// returns those that have not. Each is judged by itself, so that busy ones cannot hide one that is stuck.
func unmoved(ctx context.Context, stood protocol.Offsets, look func() (protocol.Offsets, error)) ([]int32, error) {
	for deadline := time.Now().Add(stuckAfter); len(stood) > 0 && time.Now().Before(deadline); {
		if !pause.For(ctx, 4*pollEvery) {
			return nil, ctx.Err()
		}
		now, err := look()
		if err != nil {
			return nil, err
		}
		maps.DeleteFunc(stood, func(p int32, offset int64) bool { return now[p] > offset })
	}
	return slices.Sorted(maps.Keys(stood)), nil
}

// shortOf returns the offsets of have in the partitions where it is behind want.
func shortOf(have, want protocol.Offsets) protocol.Offsets {
	short := protocol.Offsets{}
	for p, next := range want {
		if have[p] < next {
			short[p] = have[p]
		}
	}
	return short
}

// findOpenTransactions names the partitions in which acknowledged writes cannot be read yet.
func findOpenTransactions(ctx context.Context, kafka *stream.Client, s *Status, spans []stream.Span) error {
	watermarks, err := kafka.HighWatermarks(ctx, s.Topic)
	if err != nil {
		return err
	}
	written := protocol.Offsets{}
	for p, end := range watermarks {
		written[int32(p)] = end
	}
	stuck, err := unmoved(ctx, shortOf(endsOf(spans), written), func() (protocol.Offsets, error) {
		spans, err := kafka.Offsets(ctx, s.Topic)
		return endsOf(spans), err
	})
	if len(stuck) > 0 {
		s.problem("an open transaction holds back the later messages in partitions %v of topic %s, until its producer ends it or it times out", stuck, s.Topic)
	}
	return err
}

// findReplaced names the partitions that seem to have no backlog only because Kafka has given the offsets that
// were stored to other messages. Ingest stops those, but it may not be running.
func (a *Admin) findReplaced(ctx context.Context, cat *collection.Catalog, s *Status, ends collection.Positions, spans []stream.Span) {
	kafka, _ := a.kafka() // it has answered, if there are spans
	for p, span := range spans {
		end := ends.At(p)
		if _, stopped := cat.Stopped(p); stopped || end.Offset == 0 || end.Offset < span.End {
			continue
		}
		r := ingest.NewReader(kafka, cat, p, end)
		// Any other failure, such as having no right to read, says nothing about the log.
		if _, err := r.Fetch(ctx, 0); errors.Is(err, stream.ErrPastEnd) {
			s.problem("%v; check that 'ingest' is running, and it will say what to do", err)
		}
	}
}

// findStuckPartitions names the partitions that are stopped or have a stamp from the future, and notices when
// nobody reads the others.
func findStuckPartitions(ctx context.Context, c *collection.Collection, s *Status, ends collection.Positions, spans []stream.Span) error {
	cat := c.Catalog()
	for _, stop := range cat.Stops {
		s.problem("%s", stop.Reason)
	}
	for p, end := range ends {
		if stamp := time.UnixMilli(end.Stamp); time.Until(stamp) > index.ClockSlack && len(ends) > 1 {
			s.problem("partition %d has a message stamped %s, which is ahead of the clock. Until then its rows outrank other producers' "+
				"later writes in other partitions: check the clocks of its producer and of 'ingest'", p, stamp.UTC().Format(time.RFC3339))
		}
	}
	waiting := protocol.Offsets{}
	for p, span := range spans {
		at := ends.At(p).Offset
		if _, stopped := cat.Stopped(p); stopped {
			continue
		} else if at < span.Start {
			s.problem("%v", &stream.RangeError{Topic: s.Topic, Partition: p, Offset: at, Start: span.Start, End: span.End})
		} else {
			waiting[int32(p)] = span.End
		}
	}
	stuck, err := unmoved(ctx, shortOf(ends.Offsets(), waiting), func() (protocol.Offsets, error) {
		now, err := c.Ends(ctx)
		return now.Offsets(), err
	})
	if len(stuck) > 0 {
		maps.DeleteFunc(waiting, func(p int32, _ int64) bool { return !slices.Contains(stuck, p) })
		s.problem("messages wait in Kafka (%d), and none was stored in %s in partitions %v: check that 'ingest' is running, and its log, which names any server that it waits for",
			behind(ends.Offsets(), waiting), stuckAfter, stuck)
	}
	return err
}

// findStuckWorkers names the query workers that are behind what is stored, and stay there. Where the store cannot
// be asked, stored is nil and they are held to Kafka.
func (a *Admin) findStuckWorkers(ctx context.Context, s *Status, spans []stream.Span, stored protocol.Offsets) {
	want, advice := stored, "the store has: see its log"
	if stored == nil {
		want, advice = endsOf(spans), "Kafka has: check that 'ingest' is running, and both logs"
	}
	stood := map[string]protocol.Offsets{}
	for _, w := range s.Workers {
		if w.State == protocol.Serving {
			stood[w.ID] = shortOf(w.Offsets, want)
		}
	}
	conn, _ := a.nats() // the workers have answered on it
	for deadline := time.Now().Add(stuckAfter); ; {
		maps.DeleteFunc(stood, func(_ string, short protocol.Offsets) bool { return len(short) == 0 })
		if len(stood) == 0 || time.Now().After(deadline) || !pause.For(ctx, pollEvery) {
			break
		}
		workers, _ := protocol.Workers(ctx, conn, s.Name) // one that does not answer has not been seen to move
		for _, w := range workers {
			maps.DeleteFunc(stood[w.ID], func(p int32, offset int64) bool { return w.Offsets[p] > offset })
		}
	}
	for _, id := range slices.Sorted(maps.Keys(stood)) {
		s.problem("query worker %s has not moved in %s in partitions %v, and lacks messages that %s", id, stuckAfter, slices.Sorted(maps.Keys(stood[id])), advice)
	}
}
