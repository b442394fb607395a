package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

// This file has the model test's roads into a collection, and its reads and deletes by filter.

func (h *history) generator() fieldmodel.Generator {
	return fieldmodel.Generator{Rand: h.rng, Rows: h.ids}
}

type kafkaMessage struct {
	key, value []byte
	rows       []index.Row
}

// byAnyRoad writes rows as Arrow, as JSON Lines, or as a change event or a tombstone each.
func (h *history) byAnyRoad(rows []index.Row) (messages []kafkaMessage) {
	road := h.rng.IntN(3)
	if road == 0 {
		return []kafkaMessage{{nil, message(h.t, rows...), rows}}
	}
	var lines []string
	for _, r := range rows {
		object := map[string]any{"id": r.ID, "_deleted": r.Kind == index.Delete, "embedding": r.Vector}
		maps.Copy(object, r.Fields)
		lines = append(lines, string(table.AppendJSON(nil, object)))
	}
	if road == 1 || len(rows) > hotIDs {
		return []kafkaMessage{{nil, []byte(strings.Join(lines, "\n")), rows}}
	}
	for i, r := range rows {
		m := kafkaMessage{key: fmt.Appendf(nil, `{"id": %s}`, r.ID), rows: rows[i : i+1]}
		if r.Kind == index.Put {
			m.value = fmt.Appendf(nil, `{"before": null, "after": %s, "op": "u"}`, lines[i])
		}
		messages = append(messages, m)
	}
	return messages
}

// filter returns a random filter, and the live rows that pass it.
func (h *history) filter() (fieldmodel.Object, []index.Row) {
	filter := h.generator().Filter(h.rng.IntN(3))
	var passing []index.Row
	for _, id := range h.subject.ids() {
		if fieldmodel.Passes(filter, id, h.live[id].Fields) {
			passing = append(passing, h.live[id])
		}
	}
	return filter, passing
}

func (h *history) compareOperations(v *view) {
	v.t.Helper()
	filter, passing := h.filter()
	about := string(must.Get(json.Marshal(filter)))
	ctx := v.t.Context()
	if got := must.Get(v.client.Count(ctx, h.Name, client.Selection{Filter: filter, After: h.written})).Count; got != len(passing) {
		v.t.Fatalf("%s: counted %d, want %d", about, got, len(passing))
	}
	var listed []client.Record
	for record, err := range v.client.Rows(ctx, h.Name, client.Listing{Filter: filter, ReturnVectors: true, After: h.written}) {
		must.OK(v.t, err)
		listed = append(listed, record)
	}
	slices.SortFunc(listed, func(a, b client.Record) int { return strings.Compare(a.ID, b.ID) })
	if !slices.EqualFunc(listed, passing, func(got client.Record, want index.Row) bool { return h.isLive(v, got) && got.ID == want.ID }) {
		v.t.Fatalf("%s: listed %d rows, which are not the %d that pass", about, len(listed), len(passing))
	}
	if len(h.live) == 0 {
		return
	}

	ids := h.subject.ids()
	like := slices.Compact([]string{ids[h.rng.IntN(len(ids))], ids[h.rng.IntN(len(ids))]})
	mean := make([]float32, modelDim)
	for _, id := range like {
		for i, x := range h.live[id].Vector {
			mean[i] += x / float32(len(like))
		}
	}
	passing = slices.DeleteFunc(passing, func(r index.Row) bool { return slices.Contains(like, r.ID) })
	all := oracle.Nearest(h.Metric, passing, mean, len(passing))
	wantHits := func(q client.Query, want []index.Hit) {
		v.t.Helper()
		q.Like, q.K, q.Exact, q.Filter, q.After, q.Fields, q.ReturnVectors = like, 5, true, filter, h.written, []string{"*"}, true
		got := must.Get(v.client.Search(ctx, h.Name, q)).Results[0].Hits
		same := func(got client.Hit, want index.Hit) bool {
			return got.ID == want.ID && got.Distance == want.Distance && h.isLive(v, client.Record{ID: got.ID, Vector: got.Vector, Fields: got.Fields})
		}
		if !slices.EqualFunc(got, want, same) {
			v.t.Fatalf("%+v:\n got %v\nwant %v", q, got, want)
		}
	}
	wantHits(client.Query{}, all[:min(5, len(all))])
	if len(all) > 0 {
		last := h.rng.IntN(len(all))
		wantHits(client.Query{PageAfter: new(client.Hit(all[last]))}, all[last+1:min(last+6, len(all))])
	}
	grouped := index.Query{K: 5, GroupBy: []string{"group", "mixed", "stamp"}[h.rng.IntN(3)], GroupSize: h.rng.IntN(4)}
	wantHits(client.Query{GroupBy: grouped.GroupBy, GroupSize: grouped.GroupSize}, oracle.Grouped(all, passing, grouped))
}

func (h *history) isLive(v *view, got client.Record) bool {
	want, live := h.live[got.ID]
	return live && slices.Equal(got.Vector, want.Vector) && fieldsJSON(v.t, got.Fields) == fieldsJSON(v.t, want.Fields)
}

// deleteByFilter gives the client no receipt, though the last write has only just been acknowledged.
func (h *history) deleteByFilter() {
	h.resumeIngest()
	h.unroutedWrite()
	filter, passing := h.filter()
	for len(passing) == 0 && len(h.live) > 0 || len(passing) > hotIDs {
		filter, passing = h.filter()
	}
	n, receipt, err := h.stack.client.DeleteWhere(h.t.Context(), h.Name, map[string]any{"$and": []any{filter}, "id": map[string]bool{"$exists": true}})
	must.OK(h.t, err)
	// The model needs the deletes' places in the log, to order them among the other writes.
	for partition, end := range receipt.Offsets {
		for r := h.stack.kafka.NewReader(h.Topic, int(partition), h.written.Offsets[partition]); r.Offset() < end; {
			for _, m := range must.Get(r.Fetch(h.t.Context(), 0)) {
				rows, _, err := (arrowio.Topic{Schema: h.Schema}).Decode(nil, m.Value)
				must.OK(h.t, err)
				h.apply(m.Partition, m.Offset, m.Time, rows)
			}
		}
	}
	h.written.Merge(receipt)
	if n != len(passing) || slices.ContainsFunc(passing, func(r index.Row) bool { return h.live[r.ID].ID != "" }) {
		h.t.Fatalf("%v deleted %d rows, which are not the %d that pass", filter, n, len(passing))
	}
	h.check()
}

// listing is one that goes on through writes, builds and restarts.
type listing struct {
	cursor     string
	throughout map[string]index.Row
	seen       map[string]bool
}

func (h *history) turnPage() {
	h.resumeIngest()
	l := client.Listing{Limit: h.ids / 4, Fields: []string{}, After: h.written}
	if h.listing == nil {
		h.listing = &listing{throughout: maps.Clone(h.live), seen: map[string]bool{}}
	}
	l.Cursor = h.listing.cursor
	page := must.Get(h.stack.client.Page(h.t.Context(), h.Name, l))
	for _, r := range page.Rows {
		if h.listing.seen[r.ID] {
			h.t.Fatalf("%q is listed twice", r.ID)
		}
		h.listing.seen[r.ID] = true
	}
	if h.listing.cursor = page.Cursor; page.Cursor != "" {
		return
	}
	for id := range h.listing.throughout {
		if !h.listing.seen[id] {
			h.t.Fatalf("%q was live throughout, and is not listed", id)
		}
	}
	h.listing = nil
}
