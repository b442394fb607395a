//go:build chaos

package chaos

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// A plant makes the deployment go wrong behind the model's back.
type plant struct {
	name string
	want error
	do   func(*planting)
}

// A planting is a trial of a new collection, in which one id was written twice and another written and deleted.
// A third has no vector, and the shared rows are there.
type planting struct {
	*trial
	overwritten, latest, deleted, bare client.Row
}

var plants = []plant{
	{"lost write", errLost, func(p *planting) {
		// A row is left out of a batch that is acknowledged.
		u := p.load.newUser(dropper{p.load.golang.client})
		u.send(p.ctx, []client.Row{p.row(u, 3), p.row(u, 0)})
	}},
	{"lost row", errLost, func(p *planting) { p.smuggle(deletion(p.latest.ID)) }},
	{"lost row without a vector", errLost, func(p *planting) { p.smuggle(deletion(p.bare.ID)) }},
	{"lost patch", errLostPatch, func(p *planting) {
		u := p.load.newUser(dropper{p.load.golang.client})
		u.send(p.ctx, []client.Row{u.begin(guestWriter, client.Row{Kind: client.Patch, ID: p.latest.ID}), u.begin(guestWriter, client.Row{Kind: client.Patch, ID: p.bare.ID})})
	}},
	{"patch undone by the other writer", errLostPatch, func(p *planting) {
		// The field goes back to what it was, as it would if a patch read the row and wrote all of it again.
		u, field := p.load.golang, sharedFields[0]
		old := u.patchShared(p.ctx, field, 0)
		u.patchShared(p.ctx, field, 0)
		p.smuggle(old[0])
	}},
	{"write doubled in the log", errDoubled, func(p *planting) { p.smuggle(p.latest) }},
	{"row doubled in a reply", errDoubled, func(p *planting) { p.load.golang.client = doubler{p.load.golang.client} }},
	// These two are retries that land late.
	{"revived row", errRevived, func(p *planting) { p.smuggle(p.deleted) }},
	{"stale row", errStale, func(p *planting) { p.smuggle(p.overwritten) }},
	{"fault that never heals", errUnhealed, func(p *planting) {
		ingest := p.nodes("ingest")[0]
		defer ingest.Signal(syscall.SIGCONT)
		p.healLimit = 2 * time.Second // nothing can heal it, so there is no need to wait for long
		noThaw := &kind{name: "frozen for good", strike: func(*fault, context.Context) error { return ingest.Signal(syscall.SIGSTOP) }}
		p.inject(&fault{kind: noThaw, trial: p.trial, node: ingest})
	}},
	{"stopped partition", errStopped, func(p *planting) {
		// Ingest will not begin on a compacted topic, though this one has lost nothing.
		ingest := p.nodes("ingest")[0]
		p.must(ingest.Stop())
		p.smuggle(p.latest) // or the collection would sleep
		topic := topicOf(p.load.name)
		p.must(p.kafka.Configure(topic, "cleanup.policy", "compact"))
		kafka := must.Get(stream.New(stream.Config{Brokers: p.kafka.Addrs()}))
		defer kafka.Close()
		must.Eventually(p, "the brokers hear of the setting", func() bool {
			_, err := kafka.Describe(p.ctx, topic, false)
			return errors.Is(err, stream.ErrCompacted)
		})
		p.must(ingest.Start())
		pause.For(p.ctx, teststack.Patience) // until the watch ends the trial
	}},
}

// plantFaults shows that the checks can fail. Each plant has a collection and a trial of its own, which passes
// the checks that end a run, and then must fail them for the right reason.
func (r *trial) plantFaults() {
	for _, n := range r.nodes(writing...) {
		n.Kill()
	}
	r.must(r.nodes("ingest")[0].revive())
	for i, plant := range plants {
		r.Run(plant.name, func(t *testing.T) {
			name := "planted-" + strconv.Itoa(i)
			r.create(t, must.Get(teststack.Binaries()), name)
			p := &planting{trial: newTrial(t, r.cluster, r.seed, name)}
			defer p.watchCatalogs()()
			u := p.load.golang
			p.overwritten, p.deleted = p.row(u, 0), p.row(u, 1)
			p.latest = p.row(u, 0)
			p.bare = u.begin(guestWriter, client.Row{ID: rowID(guestWriter, p.load.ids[guestWriter].Add(1)-1), NoVector: true})
			u.send(p.ctx, []client.Row{p.overwritten, p.deleted, p.latest, p.bare, u.begin(guestWriter, deletion(p.deleted.ID))})
			u.putShared(p.ctx, synth.New(dim, r.seed))
			p.must(p.probe(p.ctx))
			p.must(p.verdict())

			plant.do(p)
			must.Be(t, p.verdict(), plant.want)
			t.Log(context.Cause(p.ctx))
		})
	}
}

func (p *planting) verdict() error {
	p.load.auditAll(p.ctx, client.Query{After: p.load.model.receipt()})
	p.load.checkLog(p.ctx)
	return context.Cause(p.ctx)
}

// row begins a write of the guest's nth id.
func (p *planting) row(u *user, n int64) client.Row {
	used := &p.load.ids[guestWriter]
	used.Store(max(used.Load(), n+1))
	return u.begin(guestWriter, client.Row{ID: rowID(guestWriter, n), Vector: slices.Repeat([]float32{float32(p.load.model.seq + 1)}, dim)})
}

// smuggle writes a row that the model does not hear of. Later reads wait for it.
func (p *planting) smuggle(row client.Row) {
	receipt, err := p.load.golang.client.Put(p.ctx, p.load.name, []client.Row{row})
	p.must(err)
	p.must(p.load.model.acknowledge(nil, receipt))
}

// dropper does not send a batch's first row, and answers as if it had.
type dropper struct{ caller }

func (d dropper) Put(ctx context.Context, collection string, rows []client.Row) (client.Receipt, error) {
	receipt, err := d.caller.Put(ctx, collection, rows[1:])
	if err != nil {
		return client.Receipt{}, err
	}
	status, err := d.Status(ctx, collection, receipt)
	if err != nil {
		return client.Receipt{}, err
	}
	receipt.Merge(status.Receipt(collection))
	return receipt, nil
}

// doubler answers as if two shards held the same rows.
type doubler struct{ caller }

func (d doubler) Search(ctx context.Context, collection string, q client.Query) (*client.SearchReply, error) {
	reply, err := d.caller.Search(ctx, collection, q)
	if err == nil {
		reply.Results[0].Hits = slices.Repeat(reply.Results[0].Hits, 2)
	}
	return reply, err
}
