//go:build chaos

package chaos

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const (
	dim         = 16
	writers     = 4
	firstRows   = 800  // of each writer: enough for the shards to get a model and a graph
	mostRows    = 8000 // of each writer: few enough for one search to return them all
	hotRows     = 40   // of each writer: rewritten and deleted all the time
	readTimeout = 5 * time.Second
)

// load is one collection's writers and readers. Writer w owns the ids "w-N", and marks its rows with the field "writer".
type load struct {
	name   string
	data   *collection.Collection
	first  int64 // how many rows each writer starts with
	client *client.Client
	model  *model
	fail   func(error)
	ids    [writers]atomic.Int64 // how many each has used

	sent, acked                    atomic.Int64 // rows and deletes
	checked, checkedAfter, refused atomic.Int64 // replies

	mu        sync.Mutex
	displaced [][]float32 // where rows were before their latest write
}

func rowID(writer int, n int64) string { return fmt.Sprintf("%d-%d", writer, n) }

// start runs the load until the returned function is called. That lets the
// writes under way finish, so that every write has a known outcome.
func (l *load) start(ctx context.Context, seed uint64) (stop func()) {
	running, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	every := func(period time.Duration, stream uint64, step func(*rand.Rand)) {
		wg.Go(func() {
			for rng := rand.New(rand.NewPCG(seed, stream)); running.Err() == nil; {
				began := time.Now()
				step(rng)
				// Easing off when steps are slow leaves a starved machine the time to recover.
				pause.For(running, period+min(2*time.Since(began), 10*period))
			}
		})
	}
	for w := range writers {
		vectors := synth.New(dim, seed+uint64(w))
		every(150*time.Millisecond, uint64(w), func(rng *rand.Rand) { l.write(ctx, w, rng, vectors) })
	}
	for i, fresh := range []bool{true, false} {
		after := func() client.Receipt {
			if fresh {
				return l.model.receipt()
			}
			return nil
		}
		stream := uint64(10 * (i + 1))
		every(50*time.Millisecond, stream, func(rng *rand.Rand) { l.tolerate(l.get(ctx, rng, after())) })
		every(50*time.Millisecond, stream+1, func(rng *rand.Rand) { l.tolerate(l.search(ctx, rng, after())) })
		every(2*time.Second, stream+2, func(rng *rand.Rand) {
			l.tolerate(l.audit(ctx, rng.IntN(writers), client.Query{After: after()}))
		})
	}
	return func() {
		cancel()
		wg.Wait()
	}
}

// write sends one batch, again and again until it is acknowledged.
func (l *load) write(ctx context.Context, writer int, rng *rand.Rand, vectors *synth.Source) {
	var rows []client.Row
	var ids []string
	add := func(n int64, deleted bool) {
		row := client.Row{ID: rowID(writer, n), Deleted: deleted}
		if !deleted {
			row.Vector = vectors.Next()
		}
		l.displace(row.ID)
		w := l.model.begin(row.ID, row.Vector)
		if !deleted {
			row.Fields = map[string]any{"seq": w.seq, "writer": int64(writer)}
		}
		rows, ids = append(rows, row), append(ids, row.ID)
	}
	used := &l.ids[writer]
	for used.Load() < l.first {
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
	for ; ctx.Err() == nil; pause.For(ctx, 100*time.Millisecond) {
		l.sent.Add(int64(len(rows)))
		if receipt, err := l.client.Put(ctx, l.name, rows); err == nil {
			l.acked.Add(int64(len(rows)))
			l.fail(l.model.acknowledge(ids, receipt))
			return
		} else if errors.Is(err, client.ErrBadRequest) {
			l.fail(err)
		}
	}
}

// displace notes where a row is, as searches there are the likeliest to find an old copy.
func (l *load) displace(id string) {
	l.model.mu.Lock()
	writes := l.model.history[id]
	l.model.mu.Unlock()
	if len(writes) > 0 && writes[len(writes)-1].vector != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.displaced = append(l.displaced, writes[len(writes)-1].vector)
	}
}

// excusable reports whether faults can explain err. A wrong answer never is.
func excusable(err error) bool {
	return errors.Is(err, client.ErrTimeout) || errors.Is(err, client.ErrUnavailable) ||
		errors.Is(err, client.ErrOverloaded) || errors.Is(err, context.Canceled)
}

func (l *load) tolerate(err error) {
	if excusable(err) {
		l.refused.Add(1)
	} else {
		l.fail(err)
	}
}

func (l *load) check(after, offsets client.Receipt, asked []string, rows []sighting) error {
	l.checked.Add(1)
	if after != nil {
		l.checkedAfter.Add(1)
	}
	return l.model.check(after, offsets, asked, rows)
}

// get reads a writer's hot rows, its newest, and some others.
func (l *load) get(ctx context.Context, rng *rand.Rand, after client.Receipt) error {
	writer := rng.IntN(writers)
	used := l.ids[writer].Load()
	var ids []string
	for i := range int64(hotRows / 2) {
		ids = append(ids, rowID(writer, rng.Int64N(hotRows)), rowID(writer, used-i), rowID(writer, rng.Int64N(used+1)))
	}
	slices.Sort(ids)
	ids = slices.Compact(ids)
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	reply, err := l.client.Get(ctx, l.name, client.Lookup{IDs: ids, After: after})
	if err != nil {
		return fmt.Errorf("get: %w", err)
	}
	var rows []sighting
	for _, r := range reply.Rows {
		rows = append(rows, sighting{r.ID, seqOf(r.Fields), func(v []float32) bool { return slices.Equal(v, r.Vector) }})
	}
	return l.check(after, reply.Offsets, ids, rows)
}

// search walks the graph to where a row was until lately.
func (l *load) search(ctx context.Context, rng *rand.Rand, after client.Receipt) error {
	q := client.Query{Vector: make([]float32, dim), After: after}
	l.mu.Lock()
	if n := len(l.displaced); n > 0 {
		q.Vector = l.displaced[n-1-rng.IntN(min(n, 500))]
	}
	l.mu.Unlock()
	return l.find(ctx, q, nil)
}

// audit scans all of one writer's rows.
func (l *load) audit(ctx context.Context, writer int, q client.Query) error {
	q.Vector, q.K, q.Exact, q.Filter = make([]float32, dim), mostRows+1, true, map[string]any{"writer": writer}
	ids := make([]string, l.ids[writer].Load())
	for n := range ids {
		ids[n] = rowID(writer, int64(n))
	}
	return l.find(ctx, q, ids)
}

func (l *load) find(ctx context.Context, q client.Query, expected []string) error {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	q.Fields = []string{"seq"}
	reply, err := l.client.Search(ctx, l.name, q)
	if err != nil {
		return fmt.Errorf("search: %w", err)
	}
	var rows []sighting
	for _, hit := range reply.Results[0].Hits {
		rows = append(rows, sighting{hit.ID, seqOf(hit.Fields), func(v []float32) bool {
			var want float64
			for i := range v {
				d := float64(v[i]) - float64(q.Vector[i])
				want += d * d
			}
			return math.Abs(hit.Distance-want) <= 1e-4*want
		}})
	}
	return l.check(q.After, reply.Offsets, expected, rows)
}

func seqOf(fields map[string]any) int64 {
	number, _ := fields["seq"].(json.Number)
	seq, _ := number.Int64()
	return seq
}

// awaitBuilt waits for the builders to publish, unasked, all that has been acknowledged.
func (l *load) awaitBuilt(ctx context.Context) error {
	acked := l.model.receipt()
	return teststack.Eventually(func() error {
		cat, err := l.data.Refresh(ctx)
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		for shard := range shards {
			for p, next := range acked {
				if cat.Covered(cat.ServingPart(shard)).At(int(p)).Offset < next {
					return fmt.Errorf("snapshot %d of shard %d of %s does not cover %v", cat.Serving, shard, l.name, acked)
				}
			}
		}
		return nil
	})
}
