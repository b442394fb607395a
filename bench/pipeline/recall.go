package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

type recallResult struct {
	// Target is the request's recall, or zero for the default.
	Target float64 `json:"target"`
	Recall float64 `json:"recall"`
	// BatchQPS is for queries sent in batches, by the Go client.
	BatchQPS float64 `json:"batch_qps"`
}

func (r *rig) measureRecall(ctx context.Context) error {
	radii, err := r.data.radii()
	if err != nil {
		return err
	}
	if _, err := r.serveMain(ctx); err != nil {
		return err
	}
	fmt.Printf("\nRecall@%d over NATS, %d queries in batches\n", k, len(r.data.queries))
	for _, target := range []float64{0, 0.96, 0.99} {
		start := time.Now()
		reply, err := r.client.Search(ctx, mainCollection, client.Query{Vectors: r.data.queries, K: k, Recall: target})
		if err != nil {
			return err
		}
		result := recallResult{Target: target, BatchQPS: float64(len(r.data.queries)) / time.Since(start).Seconds()}
		if result.Recall, err = r.data.recall(reply.Results, radii); err != nil {
			return err
		}
		r.report.Recall = append(r.report.Recall, result)
		asked := "default"
		if target > 0 {
			asked = fmt.Sprint(target)
		}
		fmt.Printf("  asked %-8s got %.4f  %7.0f queries/s\n", asked, result.Recall, result.BatchQPS)
	}
	return r.stopWorkers()
}

// recall judges hits by their own vectors in the data set, not by the distances that came back.
func (d *dataset) recall(results []client.Result, radii []float64) (float64, error) {
	right := 0
	for i, result := range results {
		if result.Error != nil {
			return 0, fmt.Errorf("query %d: %w", i, result.Error)
		}
		seen := map[int]bool{}
		for _, hit := range result.Hits {
			row, err := strconv.Atoi(hit.ID)
			if err != nil || row < 0 || row >= len(d.rows) || seen[row] || len(seen) == k {
				return 0, fmt.Errorf("query %d: hit %q is unknown, repeated or past k", i, hit.ID)
			}
			seen[row] = true
			if oracle.Distance(d.Metric, d.queries[i], d.rows[row].Vector) <= radii[i] {
				right++
			}
		}
	}
	return float64(right) / float64(k*len(d.queries)), nil
}
