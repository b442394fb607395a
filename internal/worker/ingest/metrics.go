package ingest

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/message"
)

type metrics struct {
	writes, rejected, segments, bytes, errors *prometheus.CounterVec
	freshness, put                            *prometheus.HistogramVec
	lag, stopped, stalled                     *prometheus.GaugeVec
	sleeping                                  prometheus.Gauge
}

func newMetrics(reg prometheus.Registerer) *metrics {
	const prefix = "cairn_ingest_"
	f, labels := promauto.With(reg), []string{"collection"}
	counter := func(name, help string, more ...string) *prometheus.CounterVec {
		return f.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, slices.Concat(labels, more))
	}
	seconds := func(name, help string) *prometheus.HistogramVec {
		return f.NewHistogramVec(prometheus.HistogramOpts{Name: prefix + name, Help: help, Buckets: prometheus.ExponentialBuckets(1.0/256, 2, 18)}, labels)
	}
	gauge := func(name, help string) *prometheus.GaugeVec {
		return f.NewGaugeVec(prometheus.GaugeOpts{Name: prefix + name, Help: help}, []string{"collection", "partition"})
	}
	return &metrics{
		writes:    counter("writes_total", "Rows and deletes stored."),
		rejected:  counter("rejected_total", "Rows and unreadable messages sent to the rejects topic.", "reason"),
		segments:  counter("segments_total", "Segments stored."),
		bytes:     counter("bytes_total", "Bytes of rows stored."),
		errors:    counter("errors_total", "Calls to the store, Kafka or the schema registry that failed and were tried again."),
		freshness: seconds("freshness_seconds", "Time from the timestamp of a segment's first message until it was stored."),
		put:       seconds("put_seconds", "Time to store a segment, retries included."),
		lag:       gauge("lag_messages", "Offsets that Kafka has and the store does not."),
		stopped:   gauge("stopped", "1 while the partition is stopped, as by a gap in the topic."),
		stalled:   gauge("stalled", "1 while messages wait, or may, and none is being stored."),
		sleeping:  f.NewGauge(prometheus.GaugeOpts{Name: prefix + "sleeping_collections", Help: "Collections that wait for a write, at no cost to the store."}),
	}
}

// feedMetrics are one collection's series.
type feedMetrics struct {
	writes, segments, bytes, errors prometheus.Counter
	rejected                        *prometheus.CounterVec // by reason
	freshness, put                  prometheus.Observer
}

func (m *metrics) of(name string) *feedMetrics {
	rejected := m.rejected.MustCurryWith(prometheus.Labels{"collection": name})
	for _, cause := range message.Causes { // or increase() would miss the first
		rejected.WithLabelValues(string(cause))
	}
	return &feedMetrics{
		writes: m.writes.WithLabelValues(name), rejected: rejected,
		segments: m.segments.WithLabelValues(name), bytes: m.bytes.WithLabelValues(name), errors: m.errors.WithLabelValues(name),
		freshness: m.freshness.WithLabelValues(name), put: m.put.WithLabelValues(name),
	}
}

func (m *metrics) forget(name string) {
	for _, v := range []*prometheus.CounterVec{m.writes, m.rejected, m.segments, m.bytes, m.errors} {
		v.DeletePartialMatch(prometheus.Labels{"collection": name})
	}
	m.forgetTimes(name)
}

// forgetTimes drops a collection's histograms, which are most of its series. The counters stay through
// a sleep, because increase() would miss what a counter gained before it was first seen again.
func (m *metrics) forgetTimes(name string) {
	m.freshness.DeleteLabelValues(name)
	m.put.DeleteLabelValues(name)
}

func (m *feedMetrics) sealed(from, end collection.Position, size int, start time.Time, run []*chunk) {
	m.writes.Add(float64(end.Writes - from.Writes))
	for _, c := range run {
		for _, cause := range c.causes {
			m.rejected.WithLabelValues(string(cause)).Inc()
		}
	}
	m.segments.Inc()
	m.bytes.Add(float64(size))
	m.put.Observe(time.Since(start).Seconds())
	if oldest := run[0].oldest; oldest.UnixMilli() > 0 {
		m.freshness.Observe(max(time.Since(oldest), 0).Seconds())
	}
}
