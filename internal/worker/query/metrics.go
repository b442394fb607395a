package query

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/protocol"
)

const metricPrefix = "cairn_query_"

// metrics is one collector, so that a worker that stops can take all of its series away.
type metrics struct {
	worker                    *worker
	latency, freshness        *prometheus.HistogramVec
	failures, loads, refusals *prometheus.CounterVec
	damage                    prometheus.Counter
}

func newMetrics(w *worker) *metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: metricPrefix + name, Help: help}, labels)
	}
	histogram := func(name, help string, buckets []float64, labels ...string) *prometheus.HistogramVec {
		return prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: metricPrefix + name, Help: help, Buckets: buckets}, labels)
	}
	return &metrics{
		worker: w,
		latency: histogram("request_seconds", "Time from a request's arrival to its reply.",
			prometheus.ExponentialBuckets(25e-6, 2, 20), "collection", "op"),
		freshness: histogram("freshness_seconds", "Time from the Kafka timestamp of a segment's last message until it was searchable.",
			[]float64{0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 60, 600}, "collection"),
		failures: counter("errors_total", "Requests that failed, by error code.", "collection", "op", "code"),
		loads:    counter("snapshot_loads_total", "Snapshots put into service.", "collection"),
		refusals: counter("snapshot_refusals_total", "Attempts to load a snapshot that found it damaged or too new.", "collection"),
		damage: prometheus.NewCounter(prometheus.CounterOpts{
			Name: metricPrefix + "cache_damage_total", Help: "Shards that were loaded again because their copy in the disk cache was damaged.",
		}),
	}
}

func (m *metrics) vectors() []*prometheus.MetricVec {
	return []*prometheus.MetricVec{m.latency.MetricVec, m.freshness.MetricVec, m.failures.MetricVec, m.loads.MetricVec, m.refusals.MetricVec}
}

func (m *metrics) forget(collection string) {
	for _, vector := range m.vectors() {
		vector.DeletePartialMatch(prometheus.Labels{"collection": collection})
	}
}

// timeRequests starts the collection's histograms of latency.
func (c *served) timeRequests() {
	for _, e := range c.listening() {
		e.timeRequests()
	}
}

func (e *endpoint) timeRequests() {
	e.latency.Store(new(e.served.worker.metrics.latency.WithLabelValues(e.served.name, e.label())))
}

// dropHistograms is for sleep. They have some eighty series, which for thousands of collections would cost
// more to keep and to scrape than all else.
func (c *served) dropHistograms() {
	m := c.worker.metrics
	m.freshness.DeleteLabelValues(c.name)
	for _, e := range c.listening() {
		e.latency.Store(nil)
		m.latency.DeleteLabelValues(c.name, e.label())
	}
}

func gauge(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(metricPrefix+name, help, labels, nil)
}

var (
	requestsGauge = gauge("requests_in_flight", "Requests in hand, by what they are doing.", "stage")
	sleepingGauge = gauge("sleeping_collections", "Collections that are asleep.")
	memoryGauge   = gauge("memory_bytes", "What the awake collections count for against the memory limit.")
	servingGauge  = gauge("serving", "1 if the worker answers for the collection, awake or asleep. 0 while it first loads, or cannot wake.", "collection")
	problemsGauge = gauge("problems", "Problems that a status request would list.", "collection")
	rowsGauge     = gauge("rows", "Live rows in the worker's shards.", "collection")
	tailGauge     = gauge("tail_rows", "Live rows that are newer than the snapshot.", "collection")
	versionGauge  = gauge("snapshot_version", "The version being searched, or 0 before the first build.", "collection")
	ageGauge      = gauge("snapshot_age_seconds", "Time since the oldest part being searched was built.", "collection")
	recallGauge   = gauge("live_recall", "Mean recall of the searches at the default target, by recent audits.", "collection")
	auditedGauge  = gauge("live_recall_queries", "The number of audits in that mean.", "collection")
	marginGauge   = gauge("worst_recall_margin", "Audited recall less the target, for the kind of search that does worst.", "collection")
	raisedGauge   = gauge("raised_kinds", "Kinds of search whose effort audits have raised.", "collection")
	bytesGauge    = gauge("snapshot_bytes", "Size of the parts that are mapped for the version being searched.", "collection")
)

func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	for _, vector := range m.vectors() {
		vector.Describe(out)
	}
	m.damage.Describe(out)
	for _, desc := range []*prometheus.Desc{
		requestsGauge, sleepingGauge, memoryGauge, servingGauge, problemsGauge, rowsGauge, tailGauge, versionGauge, ageGauge, bytesGauge,
		recallGauge, auditedGauge, marginGauge, raisedGauge,
	} {
		out <- desc
	}
}

func (m *metrics) Collect(out chan<- prometheus.Metric) {
	for _, vector := range m.vectors() {
		vector.Collect(out)
	}
	m.damage.Collect(out)
	for s, n := range m.worker.admission.counts() {
		out <- prometheus.MustNewConstMetric(requestsGauge, prometheus.GaugeValue, float64(n), stageNames[s])
	}
	sleeping := 0
	for _, c := range m.worker.all() {
		set := func(desc *prometheus.Desc, value float64) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, c.name)
		}
		if len(c.local) > 0 && c.collect(set) {
			sleeping++
		}
	}
	out <- prometheus.MustNewConstMetric(sleepingGauge, prometheus.GaugeValue, float64(sleeping))
	out <- prometheus.MustNewConstMetric(memoryGauge, prometheus.GaugeValue, float64(m.worker.memory.inUse()))
}

// collect reports whether the collection is asleep.
func (c *served) collect(set func(*prometheus.Desc, float64)) (asleep bool) {
	set(problemsGauge, float64(len(c.problems())))
	c.mu.Lock()
	asleep, serving, version := c.health.asleep, c.serving(), c.position.Snapshot
	c.mu.Unlock()
	if !serving {
		set(servingGauge, 0)
		return false
	}
	set(servingGauge, 1)
	set(versionGauge, float64(version))
	if v := c.acquire(); v != nil {
		defer v.release()
		c.collectView(v, set)
	}
	return asleep
}

func (c *served) collectView(v *view, set func(*prometheus.Desc, float64)) {
	var sum protocol.Status
	var age time.Duration
	var size int64
	for _, s := range v.shards {
		addStatus(&sum, s.status())
		if s.Part != nil {
			age, size = max(age, time.Since(s.Part.Created)), size+s.Part.Info.Bytes
		}
	}
	set(rowsGauge, float64(sum.Rows))
	set(tailGauge, float64(sum.TailRows))
	set(bytesGauge, float64(size))
	if size > 0 {
		set(ageGauge, age.Seconds())
	}
	audits, _ := c.audits.Report()
	set(auditedGauge, float64(audits.LiveRecall.Queries))
	set(raisedGauge, float64(len(audits.Raised)))
	if audits.LiveRecall.Queries > 0 {
		set(recallGauge, audits.LiveRecall.Recall)
	}
	if worst := audits.WorstRecall; worst != nil {
		set(marginGauge, worst.Recall-worst.Target)
	}
}
