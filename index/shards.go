package index

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"

	"github.com/cairn-search/cairn/internal/engine/search"
)

// Shards are indexes with the same schema and no id in common, which are read as one.
type Shards []*Index

// reading is one read of some shards, which may take several plain searches. It has each as it was when the read
// began, so that it never meets a row in two versions.
type reading struct {
	ctx    context.Context
	query  Query
	req    search.Request
	shards []pinned
	found  []candidate
}

type pinned struct {
	*Index
	view *view
	// unrequested are rows whose fields will soon be read.
	unrequested []search.Found
}

// candidate is a row that may become a hit.
type candidate struct {
	search.Found
	shard     *pinned
	id        string
	group     Group
	partition int32 // in a listing
}

var readings = sync.Pool{New: func() any { return new(reading) }}

func (s Shards) pin(ctx context.Context, q Query) *reading {
	r := readings.Get().(*reading)
	r.ctx, r.query = ctx, q
	for _, x := range s {
		r.shards = append(r.shards, pinned{Index: x, view: x.view.Load()})
	}
	return r
}

// withBareRows makes the rows without a vector part of the reading, as further shards.
func (r *reading) withBareRows() *reading {
	for _, p := range r.shards {
		if p.view.bare.live() > 0 {
			r.shards = append(r.shards, pinned{Index: p.Index, view: p.view.bare})
		}
	}
	return r
}

// release puts r back, with nothing in it that would keep an index alive.
func (r *reading) release() {
	clear(r.shards)
	clear(r.found)
	*r = reading{shards: r.shards[:0], found: r.found[:0]}
	readings.Put(r)
}

// each runs a read of every shard in turn, until one fails.
func (r *reading) each(read func(*pinned) error) error {
	for i := range r.shards {
		if err := r.shards[i].guard(read); err != nil {
			return err
		}
	}
	return nil
}

// guard runs a read of the index, which stands only if it returns no error.
func (p *pinned) guard(read func(*pinned) error) (err error) {
	if p.opts.TableOnly {
		return errors.New("the index was made for its table only")
	}
	defer p.base.Recover(debug.SetPanicOnFault(true), &err)
	defer runtime.KeepAlive(p.view)
	err = read(p)
	return cmp.Or(p.base.Damage(), err)
}

// add makes candidates of a shard's rows. Their ids are copies, which share one allocation.
func (r *reading) add(p *pinned, rows []search.Found) {
	size := 0
	for _, f := range rows {
		size += len(p.view.ID(f))
	}
	var ids strings.Builder
	ids.Grow(size)
	for _, f := range rows {
		start := ids.Len()
		ids.WriteString(p.view.ID(f))
		c := candidate{Found: f, shard: p, id: ids.String()[start:]}
		if r.query.GroupBy != "" {
			c.group = p.view.Group(r.query.GroupBy, f)
		}
		r.found = append(r.found, c)
	}
}

// keepFirst merges the candidates of several shards, each of which came in order, and keeps the first n.
func (r *reading) keepFirst(n int, compare func(a, b candidate) int) {
	if len(r.shards) > 1 {
		slices.SortFunc(r.found, compare)
		r.found = r.found[:min(n, len(r.found))]
	}
}

// hits yields candidates with what the query asks for beside their ids and distances.
func (r *reading) hits(found []candidate) iter.Seq2[Hit, error] {
	return func(yield func(Hit, error) bool) {
		q := &r.query
		bare := len(q.Fields) == 0 && q.GroupBy == "" && !q.ReturnVectors
		for i := 0; i < len(found) && !bare; i++ {
			found[i].shard.unrequested = append(found[i].shard.unrequested, found[i].Found)
		}
		for _, c := range found {
			hit := Hit{ID: c.id, Distance: c.Distance}
			var err error
			if !bare {
				err = c.shard.guard(func(p *pinned) error {
					p.complete(&hit, c.Found, q)
					return nil
				})
			}
			if !yield(hit, err) || err != nil {
				return
			}
		}
	}
}

func (p *pinned) complete(hit *Hit, f search.Found, q *Query) {
	if len(q.Fields) > 0 {
		hit.Fields = p.view.fields(f.Row, f.InTail, q.Fields, &p.unrequested)
	}
	if q.GroupBy != "" {
		hit.Group = p.view.fields(f.Row, f.InTail, []string{q.GroupBy}, &p.unrequested)[q.GroupBy]
	}
	if q.ReturnVectors && p.view.dim > 0 {
		hit.Vector = make([]float32, p.view.dim)
		p.view.readVector(f.Row, f.InTail, hit.Vector)
	}
}
