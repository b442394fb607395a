package protocol

import (
	"bytes"
	"encoding/json"
	"slices"

	"github.com/cairn-search/cairn/index"
)

// SearchReply has one result for each query, in order.
type SearchReply struct {
	Results []Result `json:"results"`
	Position
}

// Result is the hits of one query, nearest first, or the reason why it has none.
type Result struct {
	Hits  []Hit  `json:"hits"`
	Error *Error `json:"error,omitempty"`
}

// Hit is a row that a search found. It converts to and from index.Hit.
type Hit struct {
	ID       string         `json:"id"`
	Distance float64        `json:"distance"`
	Fields   map[string]any `json:"fields,omitempty"`
	Vector   []float32      `json:"vector,omitempty"`
	Group    any            `json:"group,omitempty"`
}

// GetReply has the rows that exist and the ids that do not, each in the order asked.
type GetReply struct {
	Rows    []Record `json:"rows"`
	Missing []string `json:"missing"`
	Position
}

// CountReply has the number of rows that pass a filter.
type CountReply struct {
	Count int `json:"count"`
	Position
}

// RowsReply is a page of the rows that pass a filter. Cursor asks for the next, and is empty on the last.
type RowsReply struct {
	Rows   []Record `json:"rows"`
	Cursor string   `json:"cursor,omitempty"`
	Position
}

// Record is a stored row.
type Record struct {
	ID     string         `json:"id"`
	Vector []float32      `json:"vector,omitempty"`
	Fields map[string]any `json:"fields,omitempty"`
	// Partition is set in a listing if the row was written to another partition than the one that its id is routed to.
	Partition *int `json:"partition,omitempty"`
}

// Status describes a collection as the query workers serve it.
type Status struct {
	Name string `json:"name"`
	Settings
	Shards   int `json:"shards"`
	Rows     int `json:"rows"`
	TailRows int `json:"tail_rows"`
	// RowsWithoutVector are among Rows.
	RowsWithoutVector int `json:"rows_without_vector"`
	// UnappliedPatches counts those that found no row to change.
	UnappliedPatches int64 `json:"unapplied_patches"`
	// Fields names the fields that rows have, in order. MoreFields means that there are too many to list.
	Fields     []string `json:"fields"`
	MoreFields bool     `json:"more_fields,omitempty"`
	// Rejected counts the rows and messages that ingest has refused.
	Rejected int64 `json:"rejected"`
	Position
	// Calibration has the widest beam of any shard.
	Calibration []index.Calibration `json:"calibration"`
	Audits
	// Stale means that the worker is out of touch with the store, so Incarnation may have been replaced.
	Stale bool `json:"stale,omitempty"`
	// Problems says, for people, what is wrong. It is empty when all is well.
	Problems []string `json:"problems"`
}

// maxFieldNames bounds the text of Status.Fields, since writers ask for a status several times a second.
const maxFieldNames = 32 << 10

// AddFields adds names to Fields, as far as there is room. More says that there are others.
func (s *Status) AddFields(names []string, more bool) {
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(s.Fields, names))))
	s.Fields = []string{}
	room := maxFieldNames
	for _, name := range all {
		if len(s.Fields) < MaxFields && len(name) <= room {
			s.Fields, room = append(s.Fields, name), room-len(name)
		}
	}
	s.MoreFields = s.MoreFields || more || len(s.Fields) < len(all)
}

// Decode reads a reply. Numbers in fields become json.Number, which keeps all 64 bits of an integer.
func Decode(data []byte, reply any) error {
	d := json.NewDecoder(bytes.NewReader(data))
	d.UseNumber()
	return d.Decode(reply)
}
