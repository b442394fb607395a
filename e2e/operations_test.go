package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/testkit/fieldmodel"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/oracle"
)

// This file has the model test's roads into a collection, and its reads by filter.

func (h *history) generator() fieldmodel.Generator {
	return fieldmodel.Generator{Rand: h.rng, Rows: h.ids}
}

type kafkaMessage struct {
	key, value []byte
	rows       []index.Row
}

// byAnyRoad writes rows as Arrow, as JSON Lines, or with a message each: a change event or a tombstone, if it can be.
func (h *history) byAnyRoad(rows []index.Row) (messages []kafkaMessage) {
	road := h.rng.IntN(3)
	if road == 0 {
		return []kafkaMessage{{nil, message(h.t, rows...), rows}}
	}
	var lines []string
	for _, r := range rows {
		lines = append(lines, string(table.AppendJSON(nil, object(r))))
	}
	if road == 1 || len(rows) > hotIDs {
		return []kafkaMessage{{nil, []byte(strings.Join(lines, "\n")), rows}}
	}
	for i, r := range rows {
		m := kafkaMessage{key: fmt.Appendf(nil, `{"id": %s}`, r.ID), rows: rows[i : i+1]}
		switch {
		case r.NoVector: // in an update, null could stand for an unchanged vector
			m.value = fmt.Appendf(nil, `{"before": null, "after": %s, "op": "c"}`, lines[i])
		case r.Kind == index.Put:
			m.value = fmt.Appendf(nil, `{"before": null, "after": %s, "op": "u"}`, lines[i])
		case r.Kind != index.Delete:
			m.value = []byte(lines[i])
		}
		messages = append(messages, m)
	}
	return messages
}

// object returns a write as a producer of JSON would have it.
func object(r index.Row) map[string]any {
	members := map[string]any{"id": r.ID}
	maps.Copy(members, r.Fields)
	switch r.Kind {
	case index.Patch:
		members["_patch"] = true
	case index.ConditionalDelete:
		members["_deleted.before"] = r.Before
	default:
		members["_deleted"], members["embedding"] = r.Kind == index.Delete, nil
	}
	if r.Vector != nil {
		members["embedding"] = r.Vector
	}
	return members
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
	ids := h.subject.ids()
	if i := slices.IndexFunc(ids, func(id string) bool { return h.live[id].NoVector }); i >= 0 {
		_, err := v.client.Search(ctx, h.Name, client.Query{Like: ids[i : i+1], After: h.written})
		must.Be(v.t, err, client.ErrBadRequest, "vector")
	}
	if ids = slices.DeleteFunc(ids, func(id string) bool { return h.live[id].NoVector }); len(ids) == 0 {
		return
	}

	like := slices.Compact([]string{ids[h.rng.IntN(len(ids))], ids[h.rng.IntN(len(ids))]})
	mean := make([]float32, modelDim)
	for _, id := range like {
		for i, x := range h.live[id].Vector {
			mean[i] += x / float32(len(like))
		}
	}
	passing = slices.DeleteFunc(passing, func(r index.Row) bool { return r.NoVector || slices.Contains(like, r.ID) })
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
