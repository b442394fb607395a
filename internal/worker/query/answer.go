package query

import (
	"cmp"
	"encoding/json"
	"iter"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/protocol"
)

// answer leaves in t.out the reply from the shards that this worker holds, or from the one asked.
func (t *task) answer(v *view) error {
	shards, indexes := v.shards, v.indexes
	if t.shard != allShards {
		i := slices.Index(t.served.local, t.shard)
		shards, indexes = shards[i:i+1], indexes[i:i+1]
	}
	switch t.op {
	case protocol.OpSearch:
		return t.search(v, indexes)
	case protocol.OpGet:
		return t.get(v, shards)
	case protocol.OpCount:
		n, err := indexes.Count(t.ctx, t.Query.Filter)
		t.writeCount(v.encoded, n)
		return err
	case protocol.OpRows:
		return t.list(v, indexes)
	}
	status := v.status(shards, t.served.problems())
	status.Audits, _ = t.served.audits.Report()
	status.Stale = t.served.stale()
	names, err := indexes.FieldNames(protocol.MaxFields + 1)
	status.AddFields(names, false)
	if err == nil {
		t.out, err = json.Marshal(status)
	}
	return err
}

func (t *task) search(v *view, indexes index.Shards) error {
	if t.needsMean() { // only a client's own request to a shard comes here without one
		return protocol.Errorf(protocol.BadRequest, "like needs the rows of every shard: send it to the collection's subject")
	}
	q := t.Query
	if misset := t.served.worker.Misset; misset != nil {
		q.Effort = misset(&q)
	}
	// Audits search the version in service, and leave out the second round of a grouped search.
	q.Tune = t.served.audits.Tuner(q, t.Snapshot == 0 && t.Groups == nil, t.FilterBytes)
	t.openResults()
	for i, hits := range t.searches(indexes, q) {
		query := t.Vectors[i]
		bad := query.Err
		if bad == nil {
			if err := v.catalog.CheckVector(query.Values); err != nil {
				bad = protocol.Errorf(protocol.BadRequest, "%v", err)
			}
		}
		if err := t.writeResult(i, hits, bad); err != nil {
			return err
		}
	}
	t.closeReply(v.encoded)
	return nil
}

// searches yields the hits of each of the request's vectors. A batch runs on the cores that other requests leave free.
func (t *task) searches(indexes index.Shards, q index.Query) iter.Seq2[int, iter.Seq2[index.Hit, error]] {
	if len(t.Vectors) > 1 && t.Groups == nil {
		vectors := make([][]float32, len(t.Vectors))
		for i, query := range t.Vectors {
			vectors[i] = query.Values
		}
		q.Threads = t.served.worker.coresFor(t.job)
		return indexes.SearchMany(t.ctx, vectors, q)
	}
	return func(yield func(int, iter.Seq2[index.Hit, error]) bool) {
		for i, query := range t.Vectors {
			if t.Groups != nil {
				q.OnlyGroups = append([]any{}, t.Groups[i]...)
			}
			if !yield(i, indexes.Search(t.ctx, query.Values, q)) {
				return
			}
		}
	}
}

// shardOf returns the one of shards that an id belongs to, or nil.
func (v *view) shardOf(id string, shards []*shard) *shard {
	i, ok := slices.BinarySearchFunc(shards, collection.ShardOf(id, v.catalog.Shards), func(s *shard, n int) int { return s.Number - n })
	if !ok {
		return nil
	}
	return shards[i]
}

func (t *task) get(v *view, shards []*shard) error {
	var unread error
	err := t.writeRecords(v.encoded, func(id string) (record protocol.Record, found, asked bool) {
		s := v.shardOf(id, shards)
		if s == nil || unread != nil {
			return record, false, false
		}
		var row index.Row
		row, found, unread = s.Index.Lookup(id)
		fields.Keep(row.Fields, t.Query.Fields)
		return recordOf(row), found, true
	})
	return cmp.Or(unread, err)
}

func recordOf(row index.Row) protocol.Record {
	return protocol.Record{ID: row.ID, Vector: row.Vector, Fields: row.Fields}
}

func (t *task) list(v *view, indexes index.Shards) error {
	// The row after the page shows whether there is another.
	l := index.Listing{Filter: t.Query.Filter, After: t.Cursor.ID, Limit: t.Limit + 1, Fields: t.Query.Fields, ReturnVectors: t.Query.ReturnVectors}
	if l.Fields == nil {
		l.Fields = []string{fields.All}
	}
	return t.writePage(v.position, false, func(yield func(protocol.Record, error) bool) {
		for row, err := range indexes.List(t.ctx, l) {
			if !yield(recordOf(row), err) {
				return
			}
		}
	})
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

// addStatus adds other shards' counts, fields, calibration, audits and problems to sum.
func addStatus(sum, other *protocol.Status) {
	sum.Rows += other.Rows
	sum.TailRows += other.TailRows
	sum.AddFields(other.Fields, other.MoreFields)
	sum.Audits.Merge(other.Audits)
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
