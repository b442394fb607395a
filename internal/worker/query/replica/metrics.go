package replica

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/protocol"
)

const metricPrefix = "cairn_query_"

type metrics struct {
	freshness       *prometheus.HistogramVec
	loads, refusals *prometheus.CounterVec
	damage          prometheus.Counter
}

func newMetrics() metrics {
	counter := func(name, help string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: metricPrefix + name, Help: help}, []string{"collection"})
	}
	return metrics{
		freshness: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: metricPrefix + "freshness_seconds", Help: "Time from the Kafka timestamp of a segment's last message until it was searchable.",
			Buckets: []float64{0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 60, 600},
		}, []string{"collection"}),
		loads:    counter("snapshot_loads_total", "Snapshots put into service."),
		refusals: counter("snapshot_refusals_total", "Attempts to load a snapshot that found it damaged or too new."),
		damage: prometheus.NewCounter(prometheus.CounterOpts{
			Name: metricPrefix + "cache_damage_total", Help: "Shards that were loaded again because their copy in the disk cache was damaged.",
		}),
	}
}

func (m *metrics) forget(collection string) {
	m.freshness.DeleteLabelValues(collection)
	m.loads.DeleteLabelValues(collection)
	m.refusals.DeleteLabelValues(collection)
}

func (m *metrics) collectors() []prometheus.Collector {
	return []prometheus.Collector{m.freshness, m.loads, m.refusals, m.damage}
}

// gauges are those that a scrape works out from the replicas.
var gauges []*prometheus.Desc

func gauge(name, help string, labels ...string) *prometheus.Desc {
	gauges = append(gauges, prometheus.NewDesc(metricPrefix+name, help, labels, nil))
	return gauges[len(gauges)-1]
}

var (
	sleepingGauge = gauge("sleeping_collections", "Collections that are asleep.")
	memoryGauge   = gauge("memory_bytes", "What the awake collections count for against the memory limit.")
	servingGauge  = gauge("serving", "1 if the worker answers for the collection, awake or asleep. 0 while it first loads, or cannot wake.", "collection")
	problemsGauge = gauge("problems", "Problems that a status request would list.", "collection")
	rowsGauge     = gauge("rows", "Live rows in the worker's shards.", "collection")
	bareGauge     = gauge("rows_without_vector", "Those of them that have no vector.", "collection")
	doubtsGauge   = gauge("rows_in_doubt", "Ids whose row may differ from its source, once for each reason that a status request gives.", "collection")
	tailGauge     = gauge("tail_rows", "Live rows that are newer than the snapshot.", "collection")
	versionGauge  = gauge("snapshot_version", "The version being searched, or 0 before the first build.", "collection")
	ageGauge      = gauge("snapshot_age_seconds", "Time since the oldest part being searched was built.", "collection")
	recallGauge   = gauge("live_recall", "Mean recall of the searches at the default target, by recent audits.", "collection")
	auditedGauge  = gauge("live_recall_queries", "The number of audits in that mean.", "collection")
	marginGauge   = gauge("worst_recall_margin", "Audited recall less the target, for the kind of search that does worst.", "collection")
	raisedGauge   = gauge("raised_kinds", "Kinds of search whose effort audits have raised.", "collection")
	bytesGauge    = gauge("snapshot_bytes", "Size of the parts that are mapped for the version being searched.", "collection")
)

// Describe makes the set a [prometheus.Collector].
func (s *Set) Describe(out chan<- *prometheus.Desc) {
	for _, c := range s.metrics.collectors() {
		c.Describe(out)
	}
	for _, desc := range gauges {
		out <- desc
	}
}

// Collect gives the metrics of the set and of each replica.
func (s *Set) Collect(out chan<- prometheus.Metric) {
	for _, c := range s.metrics.collectors() {
		c.Collect(out)
	}
	sleeping := 0
	for _, r := range s.all() {
		set := func(desc *prometheus.Desc, value float64) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, r.Name)
		}
		if len(r.Local) > 0 && r.collect(set) {
			sleeping++
		}
	}
	out <- prometheus.MustNewConstMetric(sleepingGauge, prometheus.GaugeValue, float64(sleeping))
	out <- prometheus.MustNewConstMetric(memoryGauge, prometheus.GaugeValue, float64(s.memory.inUse()))
}

// collect reports whether the collection is asleep.
func (r *Replica) collect(set func(*prometheus.Desc, float64)) (asleep bool) {
	report := r.Report()
	set(problemsGauge, float64(len(report.Problems)+len(protocol.DoubtProblems(r.Name, report.doubts))))
	doubts := 0
	for _, doubted := range report.doubts {
		doubts += doubted.IDs
	}
	set(doubtsGauge, float64(doubts))
	if report.State != protocol.Serving {
		set(servingGauge, 0)
		return false
	}
	set(servingGauge, 1)
	set(versionGauge, float64(report.Snapshot))
	if v := r.TryPin(&Want{}); v != nil {
		defer v.Release()
		v.collect(set)
		collectAudits(report.Audits, set)
	}
	return report.asleep
}

func (v *View) collect(set func(*prometheus.Desc, float64)) {
	var rows, bare, tailRows int
	var age time.Duration
	var size int64
	for _, s := range v.Shards {
		stats := s.Index.Stats()
		rows, bare, tailRows = rows+stats.Rows, bare+stats.RowsWithoutVector, tailRows+stats.TailRows
		if s.Part != nil {
			age, size = max(age, time.Since(s.Part.Created)), size+s.Part.Info.Bytes
		}
	}
	set(rowsGauge, float64(rows))
	set(bareGauge, float64(bare))
	set(tailGauge, float64(tailRows))
	set(bytesGauge, float64(size))
	if size > 0 {
		set(ageGauge, age.Seconds())
	}
}

func collectAudits(audits protocol.Audits, set func(*prometheus.Desc, float64)) {
	set(auditedGauge, float64(audits.LiveRecall.Queries))
	set(raisedGauge, float64(len(audits.Raised)))
	if audits.LiveRecall.Queries > 0 {
		set(recallGauge, audits.LiveRecall.Recall)
	}
	if worst := audits.WorstRecall; worst != nil {
		set(marginGauge, worst.Recall-worst.Target)
	}
}
