package query

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/worker/query/admit"
)

const metricPrefix = "cairn_query_"

type requestMetrics struct {
	latency  *prometheus.HistogramVec
	failures *prometheus.CounterVec
}

func newRequestMetrics() requestMetrics {
	return requestMetrics{
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: metricPrefix + "request_seconds", Help: "Time from a request's arrival to its reply.", Buckets: prometheus.ExponentialBuckets(25e-6, 2, 20),
		}, []string{"collection", "op"}),
		failures: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: metricPrefix + "errors_total", Help: "Requests that failed, by error code.",
		}, []string{"collection", "op", "code"}),
	}
}

var inFlightGauge = prometheus.NewDesc(metricPrefix+"requests_in_flight", "Requests in hand, by what they are doing.", []string{"stage"}, nil)

// Describe makes the worker one collector, so that it can take all of its series away when it stops.
func (w *worker) Describe(out chan<- *prometheus.Desc) {
	w.metrics.latency.Describe(out)
	w.metrics.failures.Describe(out)
	w.replicas.Describe(out)
	out <- inFlightGauge
}

func (w *worker) Collect(out chan<- prometheus.Metric) {
	w.metrics.latency.Collect(out)
	w.metrics.failures.Collect(out)
	w.replicas.Collect(out)
	for stage, n := range w.queue.Counts() {
		out <- prometheus.MustNewConstMetric(inFlightGauge, prometheus.GaugeValue, float64(n), admit.Stage(stage).String())
	}
}
