package op

import (
	"cmp"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

var searchRead = newRead(protocol.OpSearch, func() read { return &search{nearestArgs: nearestArgs{K: index.DefaultK}} }, 3,
	"vector", "vectors", "like", "k", "recall", "beam", "exact", "filter", "max_distance", "fields", "return_vectors",
	"group_by", "group_size", "page_after", "after", "timeout_ms", "snapshot", "allow_partial")

// search is a request for the rows nearest to some vectors. Its nearestArgs lack the vectors and groups of any one round.
type search struct {
	nearestArgs
	queries []query
	batch   bool // whether they came in vectors, where a bad one spoils only its own result
}

// query is a vector, or the reason why it could not be read.
type query struct {
	vector vector
	err    *protocol.Error
}

func (r *search) set(c *Call, key string) {
	s := &c.scanner
	addQuery := func() {
		v, err := s.vector()
		r.queries = append(r.queries, query{v, err})
	}
	switch key {
	case "vector":
		addQuery()
	case "vectors":
		r.batch = true
		s.list(key, protocol.MaxQueries, func() {
			if s.numeral() != nil {
				s.fail(protocol.BadRequest, "vectors must be a list of vectors: use vector for a single one")
			}
			addQuery()
		})
	case "like":
		if r.Like = s.ids("ids in like"); len(r.Like) == 0 {
			s.fail(protocol.BadRequest, "like needs at least one id")
		}
	case "k":
		r.K = int(s.integer(key, 1, index.MaxK))
	case "recall":
		if r.Recall = s.number(key); r.Recall <= 0 || r.Recall > 1 {
			s.fail(protocol.BadRequest, "recall is %g: it must be above 0 and at most 1", r.Recall)
		}
	case "beam":
		r.Beam = int(s.integer(key, 1, protocol.MaxBeam))
	case "exact":
		r.Exact = s.boolean(key)
	case "max_distance":
		r.MaxDistance = new(s.number(key))
	case "fields":
		r.Fields = s.names()
	case "return_vectors":
		r.ReturnVectors = s.boolean(key)
	case "group_by":
		if r.GroupBy = s.string(key); r.GroupBy == "" || r.GroupBy == "id" {
			s.fail(protocol.BadRequest, "group_by must name a field, which the id is not")
		}
	case "group_size":
		r.GroupSize = int(s.integer(key, 1, index.MaxK))
	case "page_after":
		r.PageAfter = s.hit()
	}
}

// check refuses keys that make no sense beside each other.
func (r *search) check() error {
	switch {
	case r.PageAfter != nil && len(r.queries) > 1:
		return protocol.Errorf(protocol.BadRequest, "page_after continues one search, so it cannot go with several vectors")
	case r.GroupBy == "" && r.GroupSize != 0:
		return protocol.Errorf(protocol.BadRequest, "group_size needs group_by")
	case r.GroupBy != "" && r.PageAfter != nil:
		return protocol.Errorf(protocol.BadRequest, "group_by cannot go with page_after: filter out the groups that have been seen")
	case r.GroupSize*r.K > index.MaxK:
		return protocol.Errorf(protocol.LimitExceeded, "k times group_size is %d: the limit is %d", r.GroupSize*r.K, index.MaxK)
	}
	return nil
}

// hitsAtOnce bounds the hits of one round, which then take a few megabytes.
const hitsAtOnce = 4 * index.MaxK

func (r *search) answer(c *Call) error {
	if err := r.check(); err != nil {
		return err
	}
	queries := r.queries
	if r.Like != nil {
		mean, err := meanOf(c, r.Like)
		if err != nil {
			return err
		}
		queries = []query{{vector: mean}}
	}
	// A vector of small integers is longer in binary than in JSON, so a round may not have room for a whole batch.
	schema := c.Replica.Catalog().Schema
	perRound := max(min(hitsAtOnce/(r.K*max(r.GroupSize, 1)), (c.MessageBytes-len(c.Filter))*7/8/(4*schema.Dim)), 1)
	c.write(`{"results":[`)
	for at := 0; at == 0 || at < len(queries); at += perRound { // even an empty batch needs a position
		some := queries[at:min(at+perRound, len(queries))]
		vectors, bad := make([]vector, len(some)), make([]*protocol.Error, len(some))
		for i, q := range some {
			if bad[i] = q.check(schema); bad[i] == nil {
				vectors[i] = q.vector
			}
		}
		results, err := r.find(c, vectors)
		for i := 0; i < len(some) && err == nil; i++ {
			c.out = appendComma(c.out, at+i)
			err = r.writeResult(c, results[i], bad[i])
		}
		if err != nil {
			return err
		}
	}
	c.write("]")
	c.finish()
	return nil
}

func (q query) check(schema index.Schema) *protocol.Error {
	if q.err != nil {
		return q.err
	}
	if err := schema.CheckVector(q.vector); err != nil {
		return protocol.Errorf(protocol.BadRequest, "%v", err)
	}
	return nil
}

// find returns the hits of each vector in the whole collection.
func (r *search) find(c *Call, vectors []vector) ([][]row, error) {
	args := r.nearestArgs
	args.Vectors = vectors
	// One round cannot fill groups across workers: one that has a group's second row may have k other groups nearer.
	// So the first only chooses the groups.
	if r.GroupSize > 1 && len(c.Replica.Remote) > 0 {
		choose := args
		choose.Fields, choose.ReturnVectors = nil, false
		results, err := r.gather(c, &choose)
		if err != nil {
			return nil, err
		}
		for _, hits := range results {
			chosen := []index.Group{}
			for _, hit := range hits {
				chosen = append(chosen, hit.Group)
			}
			slices.Sort(chosen)
			args.Groups = append(args.Groups, slices.Compact(chosen))
		}
	}
	return r.gather(c, &args)
}

// gather runs a round on every shard, and merges the workers' hits for each vector.
func (r *search) gather(c *Call, args *nearestArgs) ([][]row, error) {
	partials, err := nearest.scatter(c, c.Replica.Remote, args)
	if err != nil {
		return nil, err
	}
	results := partials[0]
	for i := 0; i < len(results) && len(partials) > 1; i++ {
		for _, other := range partials[1:] {
			results[i] = append(results[i], other[i]...)
		}
		results[i] = r.best(results[i])
	}
	return results, nil
}

// best sorts several workers' hits, and keeps those that one index of all their rows would give.
func (r *search) best(hits []row) []row {
	slices.SortFunc(hits, func(a, b row) int {
		return index.CompareHits(index.Hit{ID: a.ID, Distance: a.Distance}, index.Hit{ID: b.ID, Distance: b.Distance})
	})
	if r.GroupBy == "" {
		return hits[:min(r.K, len(hits))]
	}
	members, kept := map[index.Group]int{}, hits[:0]
	for _, hit := range hits {
		if n := members[hit.Group]; n < cmp.Or(r.GroupSize, 1) && (n > 0 || len(members) < r.K) {
			members[hit.Group], kept = n+1, append(kept, hit)
		}
	}
	return kept
}

// writeResult adds one query's hits to the reply, or else what is wrong with the query.
func (r *search) writeResult(c *Call, hits []row, bad *protocol.Error) error {
	if bad != nil && !r.batch {
		return bad
	} else if bad != nil {
		c.out = appendMarshaled(c.out, protocol.Result{Hits: []protocol.Hit{}, Error: bad})
		return nil
	}
	c.write(`{"hits":[`)
	for i := range hits {
		c.out = appendHit(appendComma(c.out, i), &hits[i])
	}
	c.write("]}")
	return c.fit(0)
}

// nearestArgs ask for the rows nearest to each vector. The fields without a comment are as in [index.Query].
type nearestArgs struct {
	_                    struct{}        `cbor:",toarray"`
	Vectors              []vector        // an empty one gets no hits
	Groups               [][]index.Group // if not nil, the OnlyGroups of each vector
	Like                 []string        // the ids to exclude
	K, Beam, GroupSize   int
	Recall               float64
	Exact, ReturnVectors bool
	MaxDistance          *float64
	Fields               []string
	GroupBy              string
	PageAfter            *index.Hit
}

var nearest = collector[nearestArgs, [][]row]{protocol.OpSearch, func(l *local, a *nearestArgs) ([][]row, error) {
	filter, err := l.filter()
	if err != nil {
		return nil, err
	}
	q := index.Query{
		K: a.K, Recall: a.Recall, Beam: a.Beam, Exact: a.Exact, Filter: filter, MaxDistance: a.MaxDistance, Exclude: a.Like,
		Fields: a.Fields, ReturnVectors: a.ReturnVectors, GroupBy: a.GroupBy, GroupSize: a.GroupSize, PageAfter: a.PageAfter, Threads: 1,
	}
	if len(a.Vectors) > 1 {
		q.Threads = l.call.Host.Cores()
	}
	// Audits search the version in service, and leave out the second round of a grouped search.
	l.call.Replica.Audits.SetEffort(&q, l.call.Snapshot == 0 && a.Groups == nil, len(l.call.Filter))
	results := make([][]row, len(a.Vectors))
	return results, q.Spread(len(a.Vectors), func(i int, q index.Query) error {
		if len(a.Vectors[i]) == 0 {
			return nil
		}
		if a.Groups != nil {
			q.OnlyGroups = a.Groups[i]
		}
		var writer rowWriter
		results[i] = make([]row, 0, min(a.K, 128))
		for hit, err := range l.indexes.Search(l.ctx, a.Vectors[i], q) {
			found := writer.row(hit)
			if err := cmp.Or(err, l.keep(&found)); err != nil {
				return err
			}
			results[i] = append(results[i], found)
		}
		return nil
	})
}}
