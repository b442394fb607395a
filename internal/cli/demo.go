package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/cli/dev"
	"github.com/cairn-search/cairn/kernels"
)

const demoName = "demo"

var demoTargets = []float64{0.9, index.DefaultRecall, 0.99}

type demoCommand struct {
	File    string   `arg:"" optional:"" predictor:"file" help:"Your own vectors, in any format that load reads."`
	Metric  string   `default:"l2" enum:"l2,cosine,dot,l1" placeholder:"METRIC" help:"l2, cosine, dot or l1."`
	Rows    int      `default:"100000" placeholder:"N" help:"Rows to generate, without a file."`
	Dim     int      `default:"128" placeholder:"N" help:"Dimensions to generate, without a file."`
	Queries int      `default:"500" placeholder:"N" help:"Queries to measure with. A file gives up to a tenth of its rows, which are not loaded."`
	Reading rowFlags `embed:""`
}

func (*demoCommand) Help() string {
	return `Everything runs in this process, on loopback and in a temporary directory that is removed at the end. Examples:

	cairn demo
	cairn demo embeddings.npy --metric cosine`
}

func (c *demoCommand) Validate() error {
	if c.Rows < 1 || c.Queries < 1 {
		return errors.New("--rows and --queries must be at least 1")
	}
	return index.Schema{Dim: c.Dim}.Check()
}

type demoReport struct {
	Generated bool `json:"generated"`
	index.Schema
	Rows         int     `json:"rows"`
	Queries      int     `json:"queries"`
	K            int     `json:"k"`
	Kernels      string  `json:"kernels"`
	LoadSeconds  float64 `json:"load_seconds"`
	BuildSeconds float64 `json:"build_seconds"`
	// Recall and QPS repeat the point for the default target.
	Recall float64     `json:"recall"`
	QPS    float64     `json:"qps"`
	Points []demoPoint `json:"points"`
	Exact  demoPoint   `json:"exact"`
}

type demoPoint struct {
	Target    float64 `json:"target"`
	Recall    float64 `json:"recall"`
	QPS       float64 `json:"qps"`
	LatencyMS float64 `json:"latency_ms"`
}

func (c *demoCommand) Run(ctx context.Context, s *session) error {
	data, err := c.data(ctx, s.console)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "cairn-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	stack, err := dev.Start(ctx, dev.Options{Dir: dir, RandomPorts: true, NoBuilder: true, Logger: s.log})
	if err != nil {
		return err
	}
	defer stack.Close()
	local := *s // the user's own servers and store are left alone
	local.Admin = stack.Admin()
	return runDemo(ctx, &local, data)
}

func runDemo(ctx context.Context, s *session, data *demoData) error {
	say := func(format string, args ...any) {
		if !s.json {
			_ = s.print(nil, fmt.Sprintf(format, args...)) // the table's write reports a broken output
		}
	}
	report := demoReport{Generated: data.generated, Schema: data.schema, K: index.DefaultK, Kernels: kernels.Tier()}
	say("%s", data.description)
	say("Started a Kafka-protocol broker, NATS and the workers in this process, on %s kernels.", report.Kernels)
	if _, err := s.Create(ctx, admin.Settings{Name: demoName, Schema: data.schema}); err != nil {
		return err
	}
	w, err := s.Writer(ctx, demoName)
	if err != nil {
		return err
	}

	start := time.Now()
	total, readErr, err := s.send(ctx, w, data.rows, data.share)
	if err := errors.Join(err, readErr); err != nil {
		return err
	}
	if _, err := s.await(ctx, demoName, total.Receipt); err != nil {
		return err
	}
	took := time.Since(start)
	report.LoadSeconds = took.Seconds()
	say("Loaded %s of %s (%s) through Kafka in %s.", total, count(data.schema.Dim, "dimension"), data.schema.Metric, seconds(took))

	built, err := s.Build(ctx, demoName, admin.BuildOptions{Progress: s.progress})
	if err != nil {
		return err
	}
	report.Rows, report.BuildSeconds, report.Queries = built.Rows, built.Seconds, len(data.queries)
	say("Built and served a snapshot of %s in %.1f s.", size(built.Bytes), built.Seconds)

	if err := report.measure(ctx, s, w.Client, data.queries); err != nil {
		return err
	}
	say("Asked for the %d nearest rows to each of %s, over NATS.", report.K, count(report.Queries, "query"))
	say("")
	if err := s.show(report, report.table()); err != nil {
		return err
	}
	say("")
	say("By default: recall@%d %.3f against an exact scan, at %s queries/s.", report.K, report.Recall, grouped(int(report.QPS)))
	return nil
}

func (r *demoReport) measure(ctx context.Context, s *session, cairn *client.Client, queries [][]float32) error {
	s.progress("scanning for the true neighbours", unknown)
	truth, err := r.Exact.measure(ctx, cairn, client.Query{Exact: true}, queries)
	if err != nil {
		return err
	}
	r.Exact.Target, r.Exact.Recall = 1, 1
	for _, target := range demoTargets {
		s.progress("searching", unknown)
		point := demoPoint{Target: target}
		found, err := point.measure(ctx, cairn, client.Query{Recall: target}, queries)
		if err != nil {
			return err
		}
		point.Recall = recall(found, truth)
		r.Points = append(r.Points, point)
		if target == index.DefaultRecall {
			r.Recall, r.QPS = point.Recall, point.QPS
		}
	}
	return nil
}

// measure times the queries as a batch, and then the first few one at a time.
func (p *demoPoint) measure(ctx context.Context, cairn *client.Client, q client.Query, queries [][]float32) ([]client.Result, error) {
	latencies := make([]time.Duration, min(len(queries), 51))
	for i := range latencies {
		q.Vector = queries[i]
		start := time.Now()
		if _, err := cairn.Search(ctx, demoName, q); err != nil {
			return nil, err
		}
		latencies[i] = time.Since(start)
	}
	slices.Sort(latencies)
	p.LatencyMS = 1000 * latencies[len(latencies)/2].Seconds()

	q.Vector, q.Vectors = nil, queries
	start := time.Now()
	reply, err := cairn.Search(ctx, demoName, q)
	if err != nil {
		return nil, err
	}
	p.QPS = float64(len(queries)) / time.Since(start).Seconds()
	for _, result := range reply.Results {
		if result.Error != nil {
			return nil, result.Error
		}
	}
	return reply.Results, nil
}

// recall is the share of the true hits that were found. A row that ties with the last true hit is as good.
func recall(found, truth []client.Result) float64 {
	right, wanted := 0, 0
	for i, t := range truth {
		wanted += len(t.Hits)
		for _, hit := range found[i].Hits {
			if slices.ContainsFunc(t.Hits, func(h client.Hit) bool { return h.ID == hit.ID || h.Distance == hit.Distance }) {
				right++
			}
		}
	}
	return float64(right) / float64(max(wanted, 1))
}

func (r *demoReport) table() *table {
	t := newTable("ASKED FOR", fmt.Sprintf("RECALL@%d", r.K), "QUERIES/S IN A BATCH", "ONE QUERY")
	add := func(label string, p demoPoint) {
		t.add(label, fmt.Sprintf("%.3f", p.Recall), grouped(int(p.QPS)), fmt.Sprintf("%.2f ms", p.LatencyMS))
	}
	for _, p := range r.Points {
		add(fmt.Sprintf("%.2f", p.Target), p)
	}
	add("exact scan", r.Exact)
	return t
}
