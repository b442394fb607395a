//go:build chaos

package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/synth"
)

func deletion(id string) client.Row { return client.Row{ID: id, Kind: client.Delete} }

func idsOf(rows []client.Row) (ids []string) {
	for _, row := range rows {
		ids = append(ids, row.ID)
	}
	return ids
}

// write sends one batch of a writer's rows, and half of the time one of patches after it.
func (u *user) write(ctx context.Context, writer int, rng *rand.Rand, vectors *synth.Source) {
	var rows []client.Row
	add := func(n int64, deleted bool) {
		row := deletion(rowID(writer, n))
		if !deleted {
			row = u.newRow(row.ID, rng, vectors)
		}
		rows = append(rows, u.begin(writer, row))
	}
	used, first := &u.ids[writer], u.first
	if writer == guestWriter {
		first = hotRows
	}
	for used.Load() < first {
		add(used.Add(1)-1, false)
	}
	if used.Load() < mostRows {
		add(used.Add(1)-1, false)
	}
	// Most writes to a cold row stay its last, so no later write hides their loss.
	add(rng.Int64N(used.Load()), rng.IntN(3) == 0)
	for range rng.IntN(6) {
		add(rng.Int64N(hotRows), rng.IntN(3) == 0)
	}
	u.send(ctx, rows)
	if u.upgraded() && writer != guestWriter && rng.IntN(2) == 0 { // the guest's rows may be in any partition, out of a patch's reach
		u.patch(ctx, writer, rng, vectors)
	}
}

func (u *user) newRow(id string, rng *rand.Rand, vectors *synth.Source) client.Row {
	if rng.IntN(8) == 0 && u.upgraded() {
		return client.Row{ID: id, NoVector: true}
	}
	return client.Row{ID: id, Vector: vectors.Next()}
}

// patch changes hot rows and cold ones, live or not, and at times the id that is still to be used. A batch has an id only
// once, so it comes to the same if it is sent again.
func (u *user) patch(ctx context.Context, writer int, rng *rand.Rand, vectors *synth.Source) {
	var ids []string
	for range 3 {
		ids = append(ids, rowID(writer, rng.Int64N(hotRows)), rowID(writer, rng.Int64N(u.ids[writer].Load()+1)))
	}
	slices.Sort(ids)
	var rows []client.Row
	for _, id := range slices.Compact(ids) {
		row := client.Row{Kind: client.Patch, ID: id}
		if rng.IntN(3) == 0 {
			row.Vector = vectors.Next()
		}
		rows = append(rows, u.begin(writer, row))
	}
	u.send(ctx, rows)
}

// begin tells the model of a write, and gives it its fields.
func (u *user) begin(writer int, row client.Row) client.Row {
	u.displace(row.ID)
	seq := u.model.begin(row, u.partition(row.ID))
	switch {
	case row.Kind == client.Patch && row.Vector != nil:
		row.Fields = map[string]any{"seq": seq, "bare": nil}
	case row.Kind == client.Patch:
		row.Fields = map[string]any{"seq": seq}
	case row.NoVector:
		row.Fields = map[string]any{"seq": seq, "writer": int64(writer), "bare": true}
	case row.Kind == client.Put:
		row.Fields = map[string]any{"seq": seq, "writer": int64(writer)}
	}
	return row
}

// displace notes where a row is, as searches there are the likeliest to find an old copy.
func (l *load) displace(id string) {
	if last := l.model.last(id); withVector(&last) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.displaced = append(l.displaced, last.vector)
	}
}

// send writes rows that the model has heard of.
func (u *user) send(ctx context.Context, rows []client.Row) client.Receipt {
	if old := u.released.Load(); old != nil && slices.ContainsFunc(rows, func(r client.Row) bool { return r.Kind == client.Delete }) {
		u = old
	}
	receipt, ok := u.put(ctx, rows)
	if ok {
		for _, row := range rows {
			u.did(deedOf(row), 1)
		}
		u.fail(u.model.acknowledge(idsOf(rows), receipt))
	}
	return receipt
}

func deedOf(row client.Row) deed {
	switch {
	case row.Kind == client.Delete:
		return deleteByID
	case row.Kind == client.Patch && row.Vector != nil:
		return patchVector
	case row.Kind == client.Patch:
		return patchFields
	case row.NoVector:
		return putBare
	}
	return putVector
}

func (u *user) put(ctx context.Context, rows []client.Row) (client.Receipt, bool) {
	writes := len(rows)
	for _, row := range rows {
		if row.Kind == client.Delete {
			writes += u.deleteCopies - 1
		}
	}
	_, receipt, ok := u.insist(ctx, writes, func() (int, client.Receipt, error) {
		receipt, err := u.client.Put(ctx, u.name, rows)
		return writes, receipt, err
	})
	return receipt, ok
}

// insist makes a call again and again, until it is acknowledged or ctx ends. The call says how many writes it made, of at most so many.
func (u *user) insist(ctx context.Context, most int, call func() (int, client.Receipt, error)) (int, client.Receipt, bool) {
	for ; ctx.Err() == nil; pause.For(ctx, 100*time.Millisecond) {
		u.sent.Add(int64(most))
		strict, end := u.beginCall()
		n, receipt, err := call()
		end()
		if err == nil {
			u.sent.Add(int64(n - most))
			u.acked.Add(int64(n))
			return n, receipt, true
		}
		if strict || errors.Is(err, client.ErrBadRequest) {
			u.fail(fmt.Errorf("a write by %T: %w", u.client, err))
		}
	}
	return 0, client.Receipt{}, false
}

// expire puts some rows, deletes them by a filter, and meanwhile puts half of them again. However the last two calls
// interleave, that half must stay. The ids are new for as long as there are any, so that no later write hides a loss.
func (u *user) expire(ctx context.Context, rng *rand.Rand, vectors *synth.Source) {
	const batch = 10
	used := &u.ids[expiringWriter]
	from := used.Load()
	if from+batch <= mostRows {
		used.Add(batch)
	} else {
		from = rng.Int64N(from - batch)
	}
	var rows []client.Row
	for n := range int64(batch) {
		rows = append(rows, u.begin(expiringWriter, u.newRow(rowID(expiringWriter, from+n), rng, vectors)))
	}
	u.send(ctx, rows)
	ids := idsOf(rows)
	filter, gone := u.beginExpiry(expiringWriter, ids), ids[:len(ids)/2]
	var renewals []client.Row
	for _, id := range ids[len(gone):] {
		renewals = append(renewals, u.begin(expiringWriter, u.newRow(id, rng, vectors)))
	}
	var wg sync.WaitGroup
	wg.Go(func() { u.deleteWhere(ctx, filter, gone, len(renewals)) })
	pause.For(ctx, time.Duration(rng.Int64N(int64(50*time.Millisecond))))
	u.golang.send(ctx, renewals)
	wg.Wait()
	u.tolerate(u.lookUp(ctx, ids, u.model.receipt()))
}

// beginExpiry tells the model that some rows may be deleted, and returns a filter that they pass until they are written again.
func (u *user) beginExpiry(writer int, ids []string) any {
	var seqs []int64
	for _, id := range ids {
		seqs = append(seqs, u.model.last(id).seq)
		u.begin(writer, deletion(id))
	}
	return map[string]any{"seq": map[string]any{"$in": seqs}}
}

// deleteWhere deletes by a filter. The rows that pass are those that will be gone, and so many that are being renewed.
func (u *user) deleteWhere(ctx context.Context, filter any, gone []string, renewed int) {
	n, receipt, ok := u.insist(ctx, len(gone)+renewed, func() (int, client.Receipt, error) { return u.client.DeleteWhere(ctx, u.name, filter) })
	if ok {
		u.did(deleteByFilter, n)
		u.did(renewListed, max(n-len(gone), 0))
		u.fail(u.model.acknowledge(gone, receipt))
	}
}
