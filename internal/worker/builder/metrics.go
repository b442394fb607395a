package builder

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/cairn-search/cairn/internal/collection"
)

type metrics struct {
	builds, deleted, errors *prometheus.CounterVec
	seconds                 *prometheus.HistogramVec
	tail                    *prometheus.GaugeVec
	sleeping                prometheus.Gauge
	registry                prometheus.Registerer
	started                 atomic.Int64 // collections that have series
}

func newMetrics(reg prometheus.Registerer) *metrics {
	if reg == nil {
		reg = prometheus.NewRegistry()
	}
	f, labels := promauto.With(reg), []string{"collection"}
	counter := func(name, help string) *prometheus.CounterVec {
		return f.NewCounterVec(prometheus.CounterOpts{Name: "cairn_builder_" + name, Help: help}, labels)
	}
	return &metrics{
		registry: reg,
		sleeping: f.NewGauge(prometheus.GaugeOpts{
			Name: "cairn_builder_sleeping_collections", Help: "Collections whose logs are quiet, and are not polled.",
		}),
		builds:  counter("builds_total", "Builds that were published."),
		deleted: counter("deleted_files_total", "Files that clean-up deleted."),
		errors:  counter("errors_total", "Builds, clean-ups and reads of the log that failed."),
		seconds: f.NewHistogramVec(prometheus.HistogramOpts{
			Name: "cairn_builder_build_seconds", Help: "Time from loading the rows to publishing.",
			Buckets: prometheus.ExponentialBuckets(0.25, 2, 16),
		}, labels),
		tail: f.NewGaugeVec(prometheus.GaugeOpts{
			Name: "cairn_builder_tail_writes", Help: "Rows and deletes in the log after the serving version.",
		}, labels),
	}
}

// fewCollections is how many have an empty histogram from the start, so that a rate counts their first build.
// It has more series than all the rest, so beyond that a collection gets one only when it is built.
const fewCollections = 100

// start gives a collection its series, and returns a function that removes them.
func (m *metrics) start(c *collection.Collection) (forget func()) {
	name := c.Catalog().Name
	for _, counter := range []*prometheus.CounterVec{m.builds, m.deleted, m.errors} {
		counter.WithLabelValues(name)
	}
	if m.started.Add(1) <= fewCollections {
		m.seconds.WithLabelValues(name)
	}
	// These are worked out at each scrape, so that the age goes on rising while a collection sleeps or its build hangs.
	gauge := func(metric, help string, value func(*collection.Catalog) float64) prometheus.Collector {
		opts := prometheus.GaugeOpts{Name: "cairn_builder_" + metric, Help: help, ConstLabels: prometheus.Labels{"collection": name}}
		return promauto.With(m.registry).NewGaugeFunc(opts, func() float64 { return value(c.Catalog()) })
	}
	version := gauge("snapshot_version", "The serving version, or 0 before the first.", func(cat *collection.Catalog) float64 { return float64(cat.Serving) })
	age := gauge("snapshot_age_seconds", "Age of the serving version, or of the collection before the first.", func(cat *collection.Catalog) float64 {
		if v := cat.Version(cat.Serving); v != nil {
			return time.Since(v.Created).Seconds()
		}
		return time.Since(cat.Created).Seconds()
	})
	return func() {
		m.started.Add(-1)
		m.registry.Unregister(version)
		m.registry.Unregister(age)
		for _, v := range []*prometheus.MetricVec{m.builds.MetricVec, m.deleted.MetricVec, m.errors.MetricVec, m.seconds.MetricVec, m.tail.MetricVec} {
			v.DeleteLabelValues(name)
		}
	}
}
