package query

import (
	"cmp"
	"encoding/json"
	"fmt"
	"iter"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
)

// merge joins the other shards' replies to the local one in t.out.
func (t *task) merge(g gathered) error {
	g.replies = append([][]byte{t.out}, g.replies...)
	switch t.op {
	case protocol.OpSearch:
		return t.mergeResults(g)
	case protocol.OpGet:
		return t.mergeRecords(g)
	case protocol.OpCount:
		return t.mergeCounts(g)
	case protocol.OpRows:
		return t.mergePages(g)
	}
	return t.mergeStatus(g)
}

// decodeAll reads the shards' replies, and returns them with their common position.
func decodeAll[R any](g gathered, positionOf func(*R) protocol.Position) ([]R, protocol.Position, error) {
	parts := make([]R, len(g.replies))
	var least protocol.Position
	for i, data := range g.replies {
		if err := protocol.Decode(data, &parts[i]); err != nil {
			return nil, least, fmt.Errorf("reading a shard's reply: %w", err)
		}
		switch at := positionOf(&parts[i]); {
		case i == 0:
			least = at
		case least.Incarnation != at.Incarnation: // the request had no room for headers
			return nil, least, errMixed
		default:
			least.Lower(at)
		}
	}
	least.MissingShards = g.missing
	return parts, least, nil
}

// infallible yields some items with no error.
func infallible[T any](items []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}
}

func (t *task) mergeResults(g gathered) error {
	parts, position, err := decodeAll(g, func(r *protocol.SearchReply) protocol.Position { return r.Position })
	if err != nil {
		return err
	}
	for _, part := range parts {
		if len(part.Results) != len(t.Vectors) {
			return fmt.Errorf("a shard gave %d results for %d queries", len(part.Results), len(t.Vectors))
		}
	}
	if t.Query.GroupSize > 1 && t.Groups == nil {
		t.chosen = make([][]any, len(t.Vectors))
	}
	t.openResults()
	var hits []index.Hit
	for i := range t.Vectors {
		var bad *protocol.Error
		hits = hits[:0]
		for _, part := range parts {
			bad = cmp.Or(bad, part.Results[i].Error)
			for _, hit := range part.Results[i].Hits {
				hits = append(hits, index.Hit(hit))
			}
		}
		if t.chosen != nil && bad == nil {
			for _, first := range index.MergeHits(hits, index.Query{K: t.Query.K, GroupBy: t.Query.GroupBy}) {
				t.chosen[i] = append(t.chosen[i], first.Group)
			}
			hits = hits[:0]
		}
		if err := t.writeResult(i, infallible(index.MergeHits(hits, t.Query)), bad); err != nil {
			return err
		}
	}
	t.closeReply(position.Append(nil))
	return nil
}

// fillGroups asks every shard for its rows of the groups that were chosen. The first round cannot give them all:
// a shard that has a group's second row may have k other groups nearer.
func (w *worker) fillGroups(t *task) error {
	body := protocol.WithKey(t.body, protocol.GroupsKey, t.chosen)
	if len(body) > t.payloadLimit()-protocol.HeaderRoom {
		return t.tooLarge()
	}
	if err := t.setBody(body); err != nil {
		return err
	}
	return w.gather(t)
}

func (t *task) mergeRecords(g gathered) error {
	parts, position, err := decodeAll(g, func(r *protocol.GetReply) protocol.Position { return r.Position })
	if err != nil {
		return err
	}
	records := map[string]protocol.Record{}
	for _, part := range parts {
		for _, record := range part.Rows {
			records[record.ID] = record
		}
	}
	return t.writeRecords(position.Append(nil), func(id string) (record protocol.Record, found, asked bool) {
		record, found = records[id]
		return record, found, !slices.Contains(g.missing, collection.ShardOf(id, t.served.shardCount()))
	})
}

func (t *task) mergeCounts(g gathered) error {
	parts, position, err := decodeAll(g, func(r *protocol.CountReply) protocol.Position { return r.Position })
	sum := 0
	for _, part := range parts {
		sum += part.Count
	}
	t.writeCount(position.Append(nil), sum)
	return err
}

func (t *task) mergePages(g gathered) error {
	parts, position, err := decodeAll(g, func(r *protocol.RowsReply) protocol.Position { return r.Position })
	if err != nil {
		return err
	}
	// A shard that has more to give may have a row just after its last, so the page ends there at the latest.
	var rows []protocol.Record
	end := ""
	for _, part := range parts {
		rows = append(rows, part.Rows...)
		if n := len(part.Rows); part.Cursor != "" && n > 0 && (end == "" || index.CompareListed(part.Rows[n-1].ID, end) < 0) {
			end = part.Rows[n-1].ID
		}
	}
	rows = slices.DeleteFunc(rows, func(r protocol.Record) bool { return end != "" && index.CompareListed(r.ID, end) > 0 })
	slices.SortFunc(rows, func(a, b protocol.Record) int { return index.CompareListed(a.ID, b.ID) })
	return t.writePage(position, end != "", infallible(rows))
}

func (t *task) mergeStatus(g gathered) error {
	parts, position, err := decodeAll(g, func(r *protocol.Status) protocol.Position { return r.Position })
	if err != nil {
		return err
	}
	sum := &parts[0]
	for i := range parts[1:] {
		addStatus(sum, &parts[i+1])
	}
	sum.Position, sum.Problems = position, append(sum.Problems, g.problems...)
	t.out, err = json.Marshal(sum)
	return err
}
