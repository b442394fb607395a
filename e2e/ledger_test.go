package e2e

import (
	"slices"
	"time"

	"github.com/cairn-search/cairn/index"
)

// ledger is what the model test needs, beside the rows, to follow the ordering rules of docs/internals/storage.md.
type ledger struct {
	stamps             []int64 // by partition
	winners            map[string]winner
	truncations        []rank
	patches, unapplied int
}

// rank is a write's stamp, partition, offset and row. The highest wins.
type rank [4]int64

func (r rank) partition() int { return int(r[1]) }

func (r rank) below(other rank) bool { return slices.Compare(r[:], other[:]) < 0 }

// winner is an id's highest put or delete.
type winner struct {
	rank
	changed int64 // its offset, or that of the last patch on it
}

// apply takes in the writes of one message.
func (h *history) apply(partition int, offset int64, at time.Time, rows []index.Row) {
	h.stamps[partition] = max(h.stamps[partition], at.UnixMilli())
	for i, r := range rows {
		h.applyRow(r, winner{rank{h.stamps[partition], int64(partition), offset, int64(i)}, offset})
	}
}

func (h *history) applyRow(r index.Row, w winner) {
	best, known := h.winners[r.ID]
	elsewhere := known && best.partition() != w.partition()
	if elsewhere && r.Kind != index.ConditionalDelete {
		h.unordered[r.ID] = true
	}
	_, live := h.live[r.ID]
	switch r.Kind {
	case index.Truncate:
		h.truncations = append(h.truncations, w.rank)
		for id := range h.winners {
			h.applyTruncations(id)
		}
	case index.Patch:
		h.patches++
		if !live || elsewhere {
			h.unapplied++
			return
		}
		h.winners[r.ID] = winner{best.rank, w.changed}
		h.expect(r)
	case index.ConditionalDelete:
		if !elsewhere && best.changed < r.Before {
			h.remove(r.ID)
		}
	default:
		if !best.below(w.rank) {
			return
		}
		h.winners[r.ID] = w
		h.expect(r)
		if r.Kind == index.Delete {
			h.remove(r.ID)
		}
		h.applyTruncations(r.ID)
	}
}

// applyTruncations removes a row that came before one. A row from the same millisecond in another partition stays, in doubt.
func (h *history) applyTruncations(id string) {
	w := h.winners[id]
	for _, t := range h.truncations {
		if w.rank[0] == t[0] && w.partition() != t.partition() {
			h.unordered[id] = true
		} else if w.below(t) {
			h.remove(id)
		}
	}
}

func (h *history) remove(id string) {
	delete(h.live, id)
	if h.listing != nil {
		delete(h.listing.throughout, id)
	}
}
