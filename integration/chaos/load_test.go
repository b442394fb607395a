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
	firstRows   = 800  // of each writer: enough for the shards to get a model and a graph
	mostRows    = 8000 // of each writer: few enough for one search to return them all
	hotRows     = 40   // of each writer: rewritten and deleted all the time
	readTimeout = 5 * time.Second
)

// Writer w owns the ids "w-N", and marks its rows with the field "writer".
const (
	steadyWriters = 4
	pythonWriter  = steadyWriters - 1 // the others use the Go client
	guestWriter   = steadyWriters     // has a few rows, which one fault or test at a time writes in its own way
	writers       = steadyWriters + 1
)

// A caller is the Go client, or the Python one behind the same methods.
type caller interface {
	Put(ctx context.Context, collection string, rows []client.Row) (client.Receipt, error)
	Get(ctx context.Context, collection string, l client.Lookup) (*client.GetReply, error)
	Search(ctx context.Context, collection string, q client.Query) (*client.SearchReply, error)
	Status(ctx context.Context, collection string, after client.Receipt) (*client.Status, error)
}

// load is one collection's writers and readers.
type load struct {
	name  string
	data  *collection.Collection
	first int64 // how many rows each steady writer starts with
	model *model
	fail  func(error)
	ids   [writers]atomic.Int64 // how many each has used

	golang, python *user
	// While strict is set, calls have their client's default timeout, and none may fail.
	strict      atomic.Bool
	strictCalls atomic.Int64 // under way

	sent, acked atomic.Int64 // rows and deletes
	probes      atomic.Int64

	mu        sync.Mutex
	displaced [][]float32 // where rows were before their latest write
}

// A user makes calls with one client, and has the model judge them.
type user struct {
	*load
	client caller
	// partition says where client sends an id.
	partition func(id string) int32

	written                        atomic.Int64 // rows and deletes, acknowledged
	checked, checkedAfter, refused atomic.Int64 // replies
}

func (l *load) newUser(c caller) *user { return &user{load: l, client: c, partition: partitionOf} }

// beginCall reports whether a call that starts now is strict. The caller must call end after it.
func (l *load) beginCall() (strict bool, end func()) {
	l.strictCalls.Add(1) // first, so that relax cannot miss the call
	end = func() { l.strictCalls.Add(-1) }
	if l.strict.Load() {
		return true, end
	}
	end()
	return false, func() {}
}

// relax lets later calls fail. It waits for the strict ones under way, which a fault must not meet.
func (l *load) relax() error {
	l.strict.Store(false)
	return teststack.Eventually(func() error {
		if n := l.strictCalls.Load(); n > 0 {
			return fmt.Errorf("%d calls on %s have not returned", n, l.name)
		}
		return nil
	})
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
	for w := range steadyWriters {
		u, vectors := l.golang, synth.New(dim, seed+uint64(w))
		if w == pythonWriter {
			u = l.python
		}
		every(150*time.Millisecond, uint64(w), func(rng *rand.Rand) { u.write(ctx, w, rng, vectors) })
	}
	for i, fresh := range []bool{true, false} {
		after := func() client.Receipt {
			if fresh {
				return l.model.receipt()
			}
			return client.Receipt{}
		}
		u, stream := l.golang, uint64(10*(i+1))
		every(50*time.Millisecond, stream, func(rng *rand.Rand) { u.tolerate(u.get(ctx, rng, after())) })
		every(50*time.Millisecond, stream+1, func(rng *rand.Rand) { u.tolerate(u.search(ctx, rng, after())) })
		every(2*time.Second, stream+2, func(rng *rand.Rand) {
			u.tolerate(u.audit(ctx, rng.IntN(writers), client.Query{After: after()}))
		})
		every(300*time.Millisecond, stream+3, func(rng *rand.Rand) {
			l.python.tolerate(l.python.get(ctx, rng, after()))
			l.python.tolerate(l.python.search(ctx, rng, after()))
		})
	}
	return func() {
		cancel()
		wg.Wait()
	}
}

// write sends one batch of a writer's rows.
func (u *user) write(ctx context.Context, writer int, rng *rand.Rand, vectors *synth.Source) {
	var rows []client.Row
	add := func(n int64, deleted bool) {
		var vector []float32
		if !deleted {
			vector = vectors.Next()
		}
		rows = append(rows, u.begin(rowID(writer, n), writer, vector))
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
}

// begin tells the model of a write, which is a delete if it has no vector.
func (u *user) begin(id string, writer int, vector []float32) client.Row {
	u.displace(id)
	w := u.model.begin(id, vector, u.partition(id))
	if vector == nil {
		return client.Row{ID: id, Kind: client.Delete}
	}
	return client.Row{ID: id, Vector: vector, Fields: map[string]any{"seq": w.seq, "writer": int64(writer)}}
}

// send puts rows again and again, until they are acknowledged or ctx ends.
func (u *user) send(ctx context.Context, rows []client.Row) client.Receipt {
	var ids []string
	for _, row := range rows {
		ids = append(ids, row.ID)
	}
	for ; ctx.Err() == nil; pause.For(ctx, 100*time.Millisecond) {
		u.sent.Add(int64(len(rows)))
		strict, end := u.beginCall()
		receipt, err := u.client.Put(ctx, u.name, rows)
		end()
		if err == nil {
			u.acked.Add(int64(len(rows)))
			u.written.Add(int64(len(rows)))
			u.fail(u.model.acknowledge(ids, receipt))
			return receipt
		}
		if strict || errors.Is(err, client.ErrBadRequest) {
			u.fail(fmt.Errorf("put by %T: %w", u.client, err))
		}
	}
	return client.Receipt{}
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

func (u *user) tolerate(err error) {
	if excusable(err) {
		u.refused.Add(1)
	} else {
		u.fail(err)
	}
}

// read makes a call. A failure while the load is strict loses its kind, so that nothing excuses it.
func read[R any](ctx context.Context, u *user, call func(context.Context) (R, error)) (R, error) {
	strict, end := u.beginCall()
	defer end()
	if strict {
		reply, err := call(ctx)
		if err != nil {
			err = fmt.Errorf("%T failed within its default timeout: %v", u.client, err)
		}
		return reply, err
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	return call(ctx)
}

func (u *user) check(after client.Receipt, offsets client.Offsets, asked []string, rows []sighting) error {
	u.checked.Add(1)
	if after.Offsets != nil {
		u.checkedAfter.Add(1)
	}
	return u.model.check(after.Offsets, offsets, asked, rows)
}

// get reads a writer's hot rows, its newest, and some others.
func (u *user) get(ctx context.Context, rng *rand.Rand, after client.Receipt) error {
	writer := rng.IntN(writers)
	used := u.ids[writer].Load()
	var ids []string
	for i := range int64(hotRows / 2) {
		ids = append(ids, rowID(writer, rng.Int64N(hotRows)), rowID(writer, used-i), rowID(writer, rng.Int64N(used+1)))
	}
	slices.Sort(ids)
	ids = slices.Compact(ids)
	reply, err := read(ctx, u, func(ctx context.Context) (*client.GetReply, error) {
		return u.client.Get(ctx, u.name, client.Lookup{IDs: ids, After: after})
	})
	if err != nil {
		return fmt.Errorf("get: %w", err)
	}
	var rows []sighting
	for _, r := range reply.Rows {
		rows = append(rows, sighting{r.ID, seqOf(r.Fields), func(v []float32) bool { return slices.Equal(v, r.Vector) }})
	}
	return u.check(after, reply.Offsets, ids, rows)
}

// search walks the graph to where a row was until lately.
func (u *user) search(ctx context.Context, rng *rand.Rand, after client.Receipt) error {
	q := client.Query{Vector: make([]float32, dim), After: after}
	u.mu.Lock()
	if n := len(u.displaced); n > 0 {
		q.Vector = u.displaced[n-1-rng.IntN(min(n, 500))]
	}
	u.mu.Unlock()
	return u.find(ctx, q, nil)
}

// audit scans all of one writer's rows.
func (u *user) audit(ctx context.Context, writer int, q client.Query) error {
	q.Vector, q.K, q.Exact, q.Filter = make([]float32, dim), mostRows+1, true, map[string]any{"writer": writer}
	ids := make([]string, u.ids[writer].Load())
	for n := range ids {
		ids[n] = rowID(writer, int64(n))
	}
	return u.find(ctx, q, ids)
}

func (u *user) find(ctx context.Context, q client.Query, expected []string) error {
	q.Fields = []string{"seq"}
	reply, err := read(ctx, u, func(ctx context.Context) (*client.SearchReply, error) { return u.client.Search(ctx, u.name, q) })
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
	return u.check(q.After, reply.Offsets, expected, rows)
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
			for p, next := range acked.Offsets {
				if cat.Covered(cat.ServingPart(shard)).At(int(p)).Offset < next {
					return fmt.Errorf("snapshot %d of shard %d of %s does not cover %v", cat.Serving, shard, l.name, acked)
				}
			}
		}
		return nil
	})
}
