package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

type recallResult struct {
	// Target is the request's recall, or zero for the default.
	Target float64 `json:"target"`
	Recall float64 `json:"recall"`
	// BatchQPS is for queries sent in batches, by the Go client.
	BatchQPS float64 `json:"batch_qps"`
}

func (r recallResult) String() string {
	asked := "default"
	if r.Target > 0 {
		asked = fmt.Sprint(r.Target)
	}
	return fmt.Sprintf("asked %-8s got %.4f  %7.0f queries/s", asked, r.Recall, r.BatchQPS)
}

func (r *rig) measureRecall(ctx context.Context) error {
	truth, err := r.data.truth()
	if err != nil {
		return err
	}
	if _, err := r.serveMain(ctx); err != nil {
		return err
	}
	fmt.Printf("\nRecall@%d over NATS, %d queries in batches\n", k, len(r.data.queries))
	for _, target := range []float64{0, 0.96, 0.99} {
		result, err := r.recallOf(ctx, mainCollection, truth, client.Query{Recall: target})
		if err != nil {
			return err
		}
		r.report.Recall = append(r.report.Recall, result)
		fmt.Printf("  %v\n", result)
	}
	return r.stopWorkers()
}

// recallOf sends all of the truth's queries, with the effort that q asks for.
func (r *rig) recallOf(ctx context.Context, name string, t *truth, q client.Query) (recallResult, error) {
	q.Vectors, q.K = t.queries, k
	start := time.Now()
	reply, err := r.client.Search(ctx, name, q)
	if err != nil {
		return recallResult{}, err
	}
	result := recallResult{Target: q.Recall, BatchQPS: float64(len(t.queries)) / time.Since(start).Seconds()}
	result.Recall, err = t.recall(reply.Results)
	return result, err
}

// truth judges searches of a collection whose ids are row numbers.
type truth struct {
	metric  index.Metric
	queries [][]float32
	radii   []float64 // how far each query's kth nearest row is
	rows    int
	vector  func(row int) []float32
}

// recall judges hits by their own vectors in the data set, not by the distances that came back.
func (t *truth) recall(results []client.Result) (float64, error) {
	right := 0
	for i, result := range results {
		if result.Error != nil {
			return 0, fmt.Errorf("query %d: %w", i, result.Error)
		}
		seen := map[int]bool{}
		for _, hit := range result.Hits {
			row, err := strconv.Atoi(hit.ID)
			if err != nil || row < 0 || row >= t.rows || seen[row] || len(seen) == k {
				return 0, fmt.Errorf("query %d: hit %q is unknown, repeated or past k", i, hit.ID)
			}
			seen[row] = true
			if oracle.Distance(t.metric, t.queries[i], t.vector(row)) <= t.radii[i] {
				right++
			}
		}
	}
	return float64(right) / float64(k*len(t.queries)), nil
}
