package index

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"runtime"
	"runtime/debug"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/search"
)

// Shards are indexes with the same schema and no id in common, which are read as one.
type Shards []*Index

// pinned is an index as it was when a read began. A read of several steps must not meet a row in two versions.
type pinned struct {
	*Index
	view *view
	// unrequested are rows whose fields will soon be read.
	unrequested []search.Found
}

func (s Shards) pin() []pinned {
	shards := make([]pinned, len(s))
	for i, x := range s {
		shards[i] = pinned{Index: x, view: x.view.Load()}
	}
	return shards
}

// guard runs a read of the index, which stands only if it returns no error.
func (p *pinned) guard(read func() error) (err error) {
	defer p.base.Recover(debug.SetPanicOnFault(true), &err)
	defer runtime.KeepAlive(p.view)
	err = read()
	return cmp.Or(p.base.Damage(), err)
}

// candidate is a row that may become a hit.
type candidate struct {
	search.Found
	shard *pinned
	id    string
	group fields.Group
}

func compareCandidates(a, b candidate) int {
	return CompareHits(Hit{ID: a.id, Distance: a.Distance}, Hit{ID: b.id, Distance: b.Distance})
}

// Search is [Index.Search] over all the shards. It copies a hit's fields and vector only when it yields that
// hit, so a caller with a limit on their size can stop early. An error is the last thing that it yields.
func (s Shards) Search(ctx context.Context, vector []float32, q Query) iter.Seq2[Hit, error] {
	return func(yield func(Hit, error) bool) {
		found, err := s.find(ctx, vector, &q)
		complete(found, err, &q, yield)
	}
}

func (s Shards) find(ctx context.Context, vector []float32, q *Query) ([]candidate, error) {
	if len(s) == 0 {
		return nil, errors.New("there are no shards to search")
	}
	req, err := s[0].request(vector, q)
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	r := rounds{ctx: ctx, shards: s.pin(), req: req, query: q}
	switch {
	case q.GroupBy != "":
		return r.grouped()
	case q.PageAfter != nil:
		return r.paged()
	}
	return r.nearest(req.K, req.Filter)
}

// complete yields candidates as hits, or else the error that came in their place.
func complete(found []candidate, err error, q *Query, yield func(Hit, error) bool) {
	if err != nil {
		yield(Hit{}, err)
		return
	}
	bare := len(q.Fields) == 0 && q.GroupBy == "" && !q.ReturnVectors
	for i := 0; i < len(found) && !bare; i++ {
		found[i].shard.unrequested = append(found[i].shard.unrequested, found[i].Found)
	}
	for _, c := range found {
		hit := Hit{ID: c.id, Distance: c.Distance}
		var err error
		if !bare {
			err = c.shard.guard(func() error {
				c.shard.view.complete(&hit, c.Found, q, &c.shard.unrequested)
				return nil
			})
		}
		if !yield(hit, err) || err != nil {
			return
		}
	}
}

// rounds is a query that may take several plain searches.
type rounds struct {
	ctx    context.Context
	shards []pinned
	req    search.Request
	query  *Query
}

// nearest is one round: the k nearest rows that pass a filter, in order.
func (r *rounds) nearest(k int, filter *fields.Filter) (found []candidate, _ error) {
	for i := range r.shards {
		p := &r.shards[i]
		err := p.guard(func() (err error) {
			found, err = r.appendNearest(found, p, k, filter)
			return err
		})
		if err != nil {
			return nil, err
		}
		if i > 0 {
			slices.SortFunc(found, compareCandidates)
			found = found[:min(k, len(found))]
		}
	}
	return found, nil
}

func (r *rounds) appendNearest(dst []candidate, p *pinned, k int, filter *fields.Filter) ([]candidate, error) {
	s := p.searchers.Get().(*search.Searcher)
	defer p.searchers.Put(s)
	req, q := r.req, r.query
	req.K, req.Filter = k, filter
	found, err := p.view.search(r.ctx, s, req, q.Trace)
	r.req.Tune, r.req.Effort = nil, s.Trace.Effort // the first search of a vector sets the effort of the others
	dst = slices.Grow(dst, len(found))
	for i, id := range p.view.ids(found) {
		c := candidate{Found: found[i], shard: p, id: id}
		if q.GroupBy != "" {
			c.group = p.view.Group(q.GroupBy, c.Found)
		}
		dst = append(dst, c)
	}
	return dst, err
}
