package ingest

import (
	"context"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/stream"
)

// stallPolls is how many polls a partition may go without storing what waits. By default that is 10 s, which
// is about how long Kafka takes to replace a leader that has gone silent.
const stallPolls = 5

// stall follows a partition's progress. Only measureLag touches it.
type stall struct {
	gauge  prometheus.Gauge
	at     int64     // the end of the log in the store
	since  time.Time // when that last moved, or nothing waited
	warned time.Time
}

// measureLag asks Kafka for the ends, which a partition that is held up or stopped does not learn. It returns
// them, or nil if Kafka does not say or an open transaction holds messages back.
//
// It goes by results and not by errors, so it also reports a stall that no call has failed for.
func (f *feed) measureLag(ctx context.Context) []int64 {
	asking, cancel := context.WithTimeout(ctx, max(f.Poll, slowestRetry))
	defer cancel()
	// The high watermarks go first, so that a write in between does not look like an open transaction.
	written, err := f.Kafka.HighWatermarks(asking, f.Topic)
	var spans []stream.Span
	if err == nil {
		spans, err = f.Kafka.Offsets(asking, f.Topic)
	}
	if ctx.Err() != nil {
		return nil
	}
	ends := endsOf(spans)
	f.mu.Lock()
	defer f.mu.Unlock()
	for number, p := range f.owned {
		stored := p.stored.Load()
		switch {
		case err != nil:
			p.observe(stored, "Kafka does not say where it ends: "+err.Error())
		case number >= min(len(ends), len(written)):
		case stored < 0:
			p.observe(stored, "the store does not say where its log ends")
		default:
			p.lag.Set(float64(max(ends[number]-stored, 0)))
			p.observe(stored, whatWaits(stored, ends[number], written[number]))
		}
	}
	if err != nil || !slices.EqualFunc(ends, written, func(end, written int64) bool { return end >= written }) {
		return nil
	}
	return ends
}

func whatWaits(stored, committed, written int64) string {
	switch {
	case stored < committed:
		return "messages wait in Kafka"
	case stored < written:
		return "an open transaction holds messages back"
	}
	return ""
}

// observe reports a stall once a partition has had work to do for some time, and has stored nothing.
func (p *partition) observe(stored int64, work string) {
	s := &p.stall
	if work == "" || stored != s.at {
		if !s.warned.IsZero() {
			p.log.Info("partition is moving again")
		}
		s.at, s.since, s.warned = stored, time.Now(), time.Time{}
		s.gauge.Set(0)
		return
	}
	still := time.Since(s.since)
	if still < stallPolls*p.Poll+p.SealAfter {
		return
	}
	s.gauge.Set(1)
	if time.Since(s.warned) > warnEvery {
		s.warned = time.Now()
		p.log.Warn("partition is stalled", "offset", stored, "for", still.Round(time.Second), "reason", work)
	}
}

func endsOf(spans []stream.Span) []int64 {
	ends := make([]int64, len(spans))
	for p, span := range spans {
		ends[p] = span.End
	}
	return ends
}
