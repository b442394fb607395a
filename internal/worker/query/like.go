package query

import (
	"encoding/json"
	"math"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/kernels"
)

// needsMean reports whether the request is a search by stored ids that has no vector yet.
func (t *task) needsMean() bool { return t.Query.Exclude != nil && len(t.Vectors) == 0 }

// addMean gives a search by stored ids its vector, so that every shard can answer it.
func (w *worker) addMean(t *task) error {
	if t.shard != allShards {
		return nil
	}
	ids := slices.Compact(slices.Sorted(slices.Values(t.Query.Exclude)))
	vectors, metric, err := w.vectorsOf(t, ids)
	if err != nil {
		return err
	}
	var sum []float64
	for _, id := range ids {
		v, found := vectors[id]
		if !found {
			return protocol.Errorf(protocol.NotFound, "like: there is no row with the id %.64q", id)
		}
		if sum == nil {
			sum = make([]float64, len(v))
		}
		length := 1.0
		if metric == index.Cosine { // only a row's direction counts, so a long one must not weigh more
			length = math.Sqrt(kernels.SquaredNorm(v))
		}
		for i, x := range v {
			sum[i] += float64(x) / length
		}
	}
	mean := make([]float32, len(sum))
	for i := range mean {
		mean[i] = float32(sum[i] / float64(len(ids)))
	}
	return t.setBody(protocol.WithKey(t.body, protocol.MeanKey, section.Bytes(mean)))
}

// vectorsOf reads rows from whichever shards have them, as the request would see them.
func (w *worker) vectorsOf(t *task, ids []string) (map[string][]float32, index.Metric, error) {
	get := map[string]any{"ids": ids, "fields": []string{}, "after": t.After, "timeout_ms": t.Wait.Milliseconds()}
	if t.Snapshot != 0 {
		get["snapshot"] = t.Snapshot
	}
	body, err := json.Marshal(get)
	if err != nil {
		return nil, 0, err
	}
	others := w.call(t, t.remoteShardsOf(ids), protocol.OpGet, body, false, true)
	defer others.abandon()
	vectors, metric, err := t.localVectors(ids)
	if err != nil {
		return nil, 0, err
	}
	g, err := others.wait(t)
	if err != nil {
		return nil, 0, err
	}
	parts, _, err := decodeAll(g, func(r *protocol.GetReply) protocol.Position { return r.Position })
	for _, part := range parts {
		for _, row := range part.Rows {
			vectors[row.ID] = row.Vector
		}
	}
	return vectors, metric, err
}

func (t *task) localVectors(ids []string) (vectors map[string][]float32, metric index.Metric, err error) {
	err = t.withView(func(v *view) error {
		vectors, metric = map[string][]float32{}, v.catalog.Metric
		for _, id := range ids {
			s := v.shardOf(id, v.shards)
			if s == nil {
				continue
			}
			if row, found, err := s.Index.Lookup(id); err != nil {
				return err
			} else if found {
				vectors[id] = row.Vector
			}
		}
		return nil
	})
	return vectors, metric, err
}
