//go:build chaos

package chaos

import (
	"context"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/synth"
)

const (
	sharedRows    = 200
	hotSharedRows = 2 // the two writers meet here all the time
)

// sharedFields has the field that each of two writers patches in the same rows. Neither waits for the other.
var sharedFields = []string{"left", "right"}

func newFieldModels() map[string]*model {
	models := map[string]*model{}
	for _, field := range sharedFields {
		models[field] = newModel()
	}
	return models
}

// putShared writes the shared rows, every other one without a vector.
func (u *user) putShared(ctx context.Context, vectors *synth.Source) {
	var rows []client.Row
	for n := range int64(sharedRows) {
		row := client.Row{ID: rowID(sharingWriter, n), NoVector: n%2 == 0}
		if !row.NoVector {
			row.Vector = vectors.Next()
		}
		rows = append(rows, u.begin(sharingWriter, row))
	}
	u.ids[sharingWriter].Store(sharedRows)
	u.send(ctx, rows)
}

// patchShared gives a field a new value in some shared rows, and returns the patches.
func (u *user) patchShared(ctx context.Context, field string, numbers ...int64) (rows []client.Row) {
	for _, n := range slices.Compact(numbers) {
		id := rowID(sharingWriter, n)
		seq := u.fields[field].begin(client.Row{ID: id}, u.partition(id))
		rows = append(rows, client.Row{Kind: client.Patch, ID: id, Fields: map[string]any{field: seq}})
	}
	if receipt, ok := u.put(ctx, rows); ok {
		u.did(patchShared, len(rows))
		u.fail(u.fields[field].acknowledge(idsOf(rows), receipt))
		u.fail(u.model.acknowledge(nil, receipt)) // so that reads wait for them
	}
	return rows
}

// checkShared requires each shared field to have its writer's last value, whatever the other writer has done.
func (l *load) checkShared(offsets client.Offsets, asked []string, records []client.Record) error {
	for field, m := range l.fields {
		var rows []sighting
		for _, r := range records {
			if value, has := r.Fields[field]; has {
				rows = append(rows, sighting{r.ID, number(value), func([]float32) bool { return true }})
			}
		}
		if err := m.check(nil, offsets, asked, anyRow, rows); err != nil {
			return fmt.Errorf("%w: the field %q is %w", errLostPatch, field, err)
		}
	}
	return nil
}
