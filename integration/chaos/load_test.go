//go:build chaos

package chaos

import (
	"cmp"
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

// Writer w owns the ids "w-N", and marks its rows with the field "writer". A row has the field "bare" while it has no vector.
const (
	steadyWriters  = 4
	pythonWriter   = steadyWriters - 1 // the others use the Go client
	guestWriter    = steadyWriters     // has a few rows, which one fault or test at a time writes in its own way
	expiringWriter = steadyWriters + 1 // deletes by filter, while it renews some of the rows that pass
	sharingWriter  = steadyWriters + 2 // puts its rows once, and two others patch them
	writers        = steadyWriters + 3
)

// A caller is the Go client, or the Python one behind the same methods.
type caller interface {
	Put(ctx context.Context, collection string, rows []client.Row) (client.Receipt, error)
	DeleteWhere(ctx context.Context, collection string, filter any) (int, client.Receipt, error)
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
	// fields has a model for each of the sharedFields, in which a row exists once it has that field.
	fields map[string]*model
	fail   func(error)
	ids    [writers]atomic.Int64 // how many each has used

	golang, python *user
	lister         *client.Client
	// released has the release's own client, until every worker is upgraded. The release's ingest knows only puts of vectors
	// and its own clients' deletes, which go to one partition.
	released atomic.Pointer[user]
	// While strict is set, calls have their client's default timeout, and none may fail.
	strict      atomic.Bool
	strictCalls atomic.Int64 // under way

	sent, acked atomic.Int64 // writes, as the log counts them
	done        [len(deeds)]struct{ golang, python atomic.Int64 }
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
	// deleteCopies is how many partitions it sends a delete to.
	deleteCopies int

	checked, checkedAfter, refused atomic.Int64 // replies
}

func (l *load) newUser(c caller) *user {
	return &user{load: l, client: c, partition: partitionOf, deleteCopies: partitions}
}

// upgraded reports whether the workers know every kind of write.
func (l *load) upgraded() bool { return l.released.Load() == nil }

// eitherUser picks the Go or the Python client.
func (l *load) eitherUser(rng *rand.Rand) *user { return pick(rng, []*user{l.golang, l.python}) }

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
	vectors := synth.New(dim, seed+expiringWriter)
	every(50*time.Millisecond, expiringWriter, func(rng *rand.Rand) {
		if l.upgraded() {
			l.eitherUser(rng).expire(ctx, rng, vectors)
		}
	})
	share := sync.OnceFunc(func() { l.golang.putShared(ctx, synth.New(dim, seed+sharingWriter)) })
	for i, u := range []*user{l.golang, l.python} {
		every(200*time.Millisecond, sharingWriter+uint64(i), func(rng *rand.Rand) {
			if l.upgraded() {
				share()
				u.patchShared(ctx, sharedFields[i], rng.Int64N(sharedRows), rng.Int64N(hotSharedRows))
			}
		})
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

func (u *user) check(after client.Receipt, offsets client.Offsets, asked []string, finds func(*write) bool, rows []sighting) error {
	u.checked.Add(1)
	if after.Offsets != nil {
		u.checkedAfter.Add(1)
	}
	return u.model.check(after.Offsets, offsets, asked, finds, rows)
}

// checkRecords judges whole rows.
func (u *user) checkRecords(after client.Receipt, offsets client.Offsets, asked []string, finds func(*write) bool, records []client.Record) error {
	var rows []sighting
	for _, r := range records {
		rows = append(rows, sighting{r.ID, number(r.Fields["seq"]), func(v []float32) bool {
			return slices.Equal(v, r.Vector) && (v == nil) == (r.Fields["bare"] == true) && r.Fields["writer"] != nil
		}})
	}
	return cmp.Or(u.check(after, offsets, asked, finds, rows), u.checkShared(offsets, asked, records))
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
	return u.lookUp(ctx, slices.Compact(ids), after)
}

func (u *user) lookUp(ctx context.Context, ids []string, after client.Receipt) error {
	reply, err := read(ctx, u, func(ctx context.Context) (*client.GetReply, error) {
		return u.client.Get(ctx, u.name, client.Lookup{IDs: ids, After: after})
	})
	if err != nil {
		return fmt.Errorf("get: %w", err)
	}
	return u.checkRecords(after, reply.Offsets, ids, anyRow, reply.Rows)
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

// audit scans all of one writer's vectors, and lists the rows that a search does not tell enough about.
func (u *user) audit(ctx context.Context, writer int, q client.Query) error {
	q.Vector, q.K, q.Exact, q.Filter = make([]float32, dim), mostRows+1, true, map[string]any{"writer": writer}
	ids := make([]string, u.ids[writer].Load())
	for n := range ids {
		ids[n] = rowID(writer, int64(n))
	}
	if err := u.find(ctx, q, ids); err != nil {
		return err
	}
	l := client.Listing{Filter: map[string]any{"writer": writer, "bare": true}, Limit: mostRows, ReturnVectors: true, After: q.After, Snapshot: q.Snapshot}
	finds := withoutVector
	if writer == sharingWriter {
		l.Filter, finds = q.Filter, anyRow
	}
	page, err := read(ctx, u, func(ctx context.Context) (*client.RowsReply, error) { return u.lister.Page(ctx, u.name, l) })
	if err != nil {
		return fmt.Errorf("rows: %w", err)
	}
	return u.checkRecords(q.After, page.Offsets, ids, finds, page.Rows)
}

func (u *user) find(ctx context.Context, q client.Query, expected []string) error {
	q.Fields = []string{"seq"}
	reply, err := read(ctx, u, func(ctx context.Context) (*client.SearchReply, error) { return u.client.Search(ctx, u.name, q) })
	if err != nil {
		return fmt.Errorf("search: %w", err)
	}
	var rows []sighting
	for _, hit := range reply.Results[0].Hits {
		rows = append(rows, sighting{hit.ID, number(hit.Fields["seq"]), func(v []float32) bool {
			var want float64
			for i := range v {
				d := float64(v[i]) - float64(q.Vector[i])
				want += d * d
			}
			return math.Abs(hit.Distance-want) <= 1e-4*want
		}})
	}
	return u.check(q.After, reply.Offsets, expected, withVector, rows)
}

func number(field any) int64 {
	text, _ := field.(json.Number)
	n, _ := text.Int64()
	return n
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
