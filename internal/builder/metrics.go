package builder

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	builds, deleted, errors *prometheus.CounterVec
	seconds                 *prometheus.HistogramVec
	version, age, tail      *prometheus.GaugeVec
}

func newMetrics(reg prometheus.Registerer) *metrics {
	f, labels := promauto.With(reg), []string{"collection"}
	counter := func(name, help string) *prometheus.CounterVec {
		return f.NewCounterVec(prometheus.CounterOpts{Name: "cairn_builder_" + name, Help: help}, labels)
	}
	gauge := func(name, help string) *prometheus.GaugeVec {
		return f.NewGaugeVec(prometheus.GaugeOpts{Name: "cairn_builder_" + name, Help: help}, labels)
	}
	return &metrics{
		builds:  counter("builds_total", "Builds that were published."),
		deleted: counter("deleted_files_total", "Files that clean-up deleted."),
		errors:  counter("errors_total", "Builds, clean-ups and reads of the log that failed."),
		seconds: f.NewHistogramVec(prometheus.HistogramOpts{
			Name: "cairn_builder_build_seconds", Help: "Time from loading the rows to publishing.",
			Buckets: prometheus.ExponentialBuckets(0.25, 2, 16),
		}, labels),
		version: gauge("snapshot_version", "The serving version, or 0 before the first."),
		age:     gauge("snapshot_age_seconds", "Age of the serving version, or of the collection before the first."),
		tail:    gauge("tail_writes", "Rows and deletes in the log after the serving version."),
	}
}

// start makes a collection's counters show as zero, and returns a function that removes its series.
func (m *metrics) start(name string) (forget func()) {
	for _, c := range []*prometheus.CounterVec{m.builds, m.deleted, m.errors} {
		c.WithLabelValues(name)
	}
	m.seconds.WithLabelValues(name)
	return func() {
		for _, v := range []*prometheus.MetricVec{
			m.builds.MetricVec, m.deleted.MetricVec, m.errors.MetricVec, m.seconds.MetricVec,
			m.version.MetricVec, m.age.MetricVec, m.tail.MetricVec,
		} {
			v.DeleteLabelValues(name)
		}
	}
}
