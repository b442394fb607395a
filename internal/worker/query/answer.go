package query

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// answer leaves in t.out the reply from the shards that this worker holds, or from the one asked.
func (t *task) answer(v *view) (err error) {
	shards := v.shards
	if t.shard != allShards {
		i := slices.Index(t.served.local, t.shard)
		shards = shards[i : i+1]
	}
	switch t.op {
	case protocol.OpSearch:
		return t.search(v, shards)
	case protocol.OpGet:
		return t.get(v, shards)
	default:
		status := v.status(shards, t.served.problems())
		status.LiveRecall, status.Stale = t.served.liveRecall(), t.served.stale()
		t.out, err = json.Marshal(status)
		return err
	}
}

func (t *task) payloadLimit() int { return int(t.served.worker.NATS.MaxPayload()) }

// writeResults writes a search reply, and gives up as soon as it is too large to send.
func (t *task) writeResults(position []byte, result func(i int) ([]index.Hit, *protocol.Error, error)) error {
	limit := t.payloadLimit()
	t.out = append(t.out[:0], `{"results":[`...)
	for i := range t.Vectors {
		hits, bad, err := result(i)
		if err != nil {
			return err
		} else if bad != nil && t.Single {
			return bad
		}
		t.out = protocol.AppendResult(protocol.AppendComma(t.out, i), hits, bad, limit)
		if len(t.out) > limit {
			return t.served.worker.tooLarge()
		}
	}
	t.closeReply(position)
	return nil
}

func (t *task) closeReply(position []byte) {
	t.out = append(append(append(t.out, "],"...), position...), '}')
}

func (t *task) search(v *view, shards []*shard) error {
	ctx, audits := t.ctx, t.served.audits
	// An old version is searched as calibrated, since audits only know the one in service.
	audited := t.Snapshot == 0 && audits.Covers(&t.Query)
	if audited {
		t.Query.Effort = audits.Effort(&t.Query)
	}
	return t.writeResults(v.encoded, func(i int) ([]index.Hit, *protocol.Error, error) {
		query := t.Vectors[i]
		if err := ctx.Err(); err != nil || query.Err != nil {
			return nil, query.Err, err
		}
		err := t.checkFieldBytes(ctx, v, shards, query.Values)
		var hits []index.Hit
		if err == nil {
			hits, err = searchShards(ctx, shards, query.Values, t.Query)
		}
		if err == nil && audited {
			audits.Record(query.Values, &t.Query, t.FilterBytes)
		}
		// The index checks the vector too, so checking it only after a failure saves a pass.
		if err != nil {
			if bad := v.catalog.CheckVector(query.Values); bad != nil {
				return nil, protocol.Errorf(protocol.BadRequest, "%v", bad), nil
			}
		}
		return hits, nil, err
	})
}

func searchShards(ctx context.Context, shards []*shard, vector []float32, q index.Query) ([]index.Hit, error) {
	best, err := shards[0].Index.Search(ctx, vector, q)
	for _, s := range shards[1:] {
		if err != nil {
			break
		}
		var hits []index.Hit
		hits, err = s.Index.Search(ctx, vector, q)
		best = nearest(append(best, hits...), q.K)
	}
	return best, err
}

// nearest sorts hits and keeps the first k.
func nearest(hits []index.Hit, k int) []index.Hit {
	if k == 0 {
		k = index.DefaultK
	}
	slices.SortFunc(hits, index.CompareHits)
	return hits[:min(k, len(hits))]
}

// Up to this many hits, even the largest fields take only 16 MiB.
const hitsWithoutCheck = 256

// checkFieldBytes refuses a search whose fields cannot fit in a reply, before the index copies what
// could be hundreds of megabytes of them.
func (t *task) checkFieldBytes(ctx context.Context, v *view, shards []*shard, vector []float32) error {
	if t.Query.K <= hitsWithoutCheck || len(t.Query.Fields) == 0 {
		return nil
	}
	bare := t.Query
	bare.Fields = nil
	hits, err := searchShards(ctx, shards, vector, bare)
	room := t.payloadLimit() - len(t.out)
	var text []byte
	for _, hit := range hits {
		record, _, err := t.record(v.shardOf(hit.ID, shards), hit.ID)
		if err != nil {
			return err
		}
		hit.Fields = record.Fields
		text = protocol.AppendHit(text[:0], hit)
		room -= len(text)
		if room < 0 {
			return t.served.worker.tooLarge()
		}
	}
	return err
}

// shardOf returns the one of shards that an id belongs to, or nil.
func (v *view) shardOf(id string, shards []*shard) *shard {
	i, ok := slices.BinarySearchFunc(shards, collection.ShardOf(id, v.catalog.Shards), func(s *shard, n int) int { return s.Number - n })
	if !ok {
		return nil
	}
	return shards[i]
}

func (t *task) record(s *shard, id string) (protocol.Record, bool, error) {
	row, ok, err := s.Index.Lookup(id)
	if names := t.Query.Fields; names != nil {
		maps.DeleteFunc(row.Fields, func(name string, _ any) bool { return !slices.Contains(names, name) })
	}
	return protocol.Record{ID: id, Vector: row.Vector, Fields: row.Fields}, ok, err
}

func (t *task) get(v *view, shards []*shard) error {
	var unread error
	err := t.writeRows(v.encoded, func(id string) (record protocol.Record, found, asked bool) {
		if s := v.shardOf(id, shards); s != nil && unread == nil {
			record, found, unread = t.record(s, id)
			asked = true
		}
		return record, found, asked
	})
	return cmp.Or(unread, err)
}

// writeRows writes a get reply. An id whose shard was not asked is left out of it.
func (t *task) writeRows(position []byte, lookUp func(id string) (record protocol.Record, found, asked bool)) error {
	limit, rows := t.payloadLimit(), 0
	var missing []string
	t.out = append(t.out[:0], `{"rows":[`...)
	for _, id := range t.IDs {
		if record, found, asked := lookUp(id); found {
			t.out = protocol.AppendRecord(protocol.AppendComma(t.out, rows), record)
			rows++
		} else if asked {
			missing = append(missing, id)
		}
		if len(t.out) > limit {
			return t.served.worker.tooLarge()
		}
	}
	t.out = append(t.out, `],"missing":[`...)
	for i, id := range missing {
		t.out = protocol.AppendString(protocol.AppendComma(t.out, i), id)
	}
	t.closeReply(position)
	return nil
}

func (v *view) status(shards []*shard, problems []string) *protocol.Status {
	c := v.catalog
	status := &protocol.Status{
		Name: c.Name, Settings: c.ForWriters(),
		Shards: c.Shards, Rejected: v.rejected, Position: v.position,
		Calibration: []index.Calibration{}, Problems: problems,
	}
	for _, s := range shards {
		addStatus(status, s.status())
	}
	return status
}

// addStatus adds other shards' counts, calibration, audits and problems to sum.
func addStatus(sum, other *protocol.Status) {
	sum.Rows += other.Rows
	sum.TailRows += other.TailRows
	sum.LiveRecall.Merge(other.LiveRecall)
	for _, c := range other.Calibration {
		i := slices.IndexFunc(sum.Calibration, func(d index.Calibration) bool { return d.K == c.K && d.Recall == c.Recall })
		if i < 0 {
			sum.Calibration = append(sum.Calibration, c)
		} else {
			sum.Calibration[i].Beam = max(sum.Calibration[i].Beam, c.Beam)
		}
	}
	for _, problem := range other.Problems {
		if !slices.Contains(sum.Problems, problem) {
			sum.Problems = append(sum.Problems, problem)
		}
	}
}
