// Package build turns rows into a snapshot.
package build

import (
	"context"
	"encoding/json"
	"io"

	"github.com/cairn-search/cairn/index"
)

// Write builds a snapshot of rows and writes it to w.
func Write(_ context.Context, w io.Writer, schema index.Schema, rows index.Table, _ Options) (index.Info, error) {
	s := index.Snapshot{Meta: index.Info{Schema: schema}}
	for i := range rows.Len() {
		r := rows.Row(i)
		if r.Deleted {
			s.Meta.Deletes++
		} else {
			r.Vector = rows.Vector(i, make([]float32, schema.Dim))
			s.Meta.Rows++
		}
		s.All = append(s.All, r)
	}
	return s.Meta, json.NewEncoder(w).Encode(s)
}
