package protocol

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
)

// Request is any of the Reads. Parse reuses its memory.
type Request struct {
	Vectors []Vector
	// Single is set when the query came as vector, and not in vectors.
	Single bool
	IDs    []string
	// Query.Fields is nil unless the request has fields. Query.Exclude has the ids of like, for which a worker
	// finds the vector.
	Query index.Query
	// Groups has, for each query, the groups that a worker has chosen from all the shards' replies.
	Groups [][]any
	// Limit and Cursor say which page of rows is wanted. After includes the cursor's offsets.
	Limit  int
	Cursor Cursor
	// LargeFilter is the text of a filter that Parse left to ParseLargeFilter, as it needs much memory.
	LargeFilter []byte
	// FilterBytes is the length of the filter's text.
	FilterBytes int
	After       Offsets
	// Wait bounds waiting. Timeout bounds the whole request, unless it is zero.
	Wait, Timeout time.Duration
	// Snapshot is zero unless a retained version is wanted.
	Snapshot     int64
	AllowPartial bool

	values  []float32
	decoded []byte
}

// keys lists what each kind of request may have. It needs exactly one of the first few, if needed says so.
var (
	keys = map[Op][]string{
		OpSearch: {
			"vector", "vectors", "like", "k", "recall", "beam", "exact", "filter", "max_distance", "fields", "return_vectors",
			"group_by", "group_size", "page_after", "after", "timeout_ms", "snapshot", "allow_partial",
		},
		OpGet:    {"id", "ids", "fields", "after", "timeout_ms", "snapshot", "allow_partial"},
		OpCount:  {"filter", "after", "timeout_ms", "snapshot"},
		OpRows:   {"filter", "limit", "cursor", "fields", "return_vectors", "after", "timeout_ms", "snapshot"},
		OpStatus: {"after", "timeout_ms"},
	}
	needed = map[Op]int{OpSearch: 3, OpGet: 2}
)

// The keys that a worker adds to a search before it asks the other shards: the vector that like stands for, and Groups.
const (
	MeanKey   = "mean"
	GroupsKey = "groups"
)

var relayedSearchKeys = slices.Concat(keys[OpSearch], []string{MeanKey, GroupsKey})

// WithKey returns the body of a request that has at least one key, with another.
func WithKey(data []byte, key string, value any) []byte {
	_, rest, _ := bytes.Cut(data, []byte("{"))
	return append(append(appendMarshaled([]byte(`{"`+key+`":`), value), ','), rest...)
}

// Parse reads the body of a client's request. Only LargeFilter shares memory with data.
func (r *Request) Parse(op Op, data []byte) *Error { return r.parse(op, data, keys[op]) }

// ParseRelayed is Parse for a request that a worker may have added to.
func (r *Request) ParseRelayed(op Op, data []byte) *Error {
	if op != OpSearch {
		return r.Parse(op, data)
	}
	return r.parse(op, data, relayedSearchKeys)
}

func (r *Request) parse(op Op, data []byte, known []string) *Error {
	*r = Request{Wait: DefaultWait, Vectors: r.Vectors[:0], values: r.values[:0], decoded: r.decoded}
	if op == OpRows {
		r.Limit = DefaultRows
	}
	s := scanner{data: data}
	s.peek()
	if s.at == len(data) && needed[op] == 0 {
		return nil
	}
	if !s.take('{') {
		return Errorf(BadRequest, "a request must be a JSON object")
	}
	var seen, given uint
	for n := 0; s.more(n, '}'); n++ {
		key := s.key()
		i := slices.IndexFunc(known, func(k string) bool { return k == string(key) })
		switch {
		case i < 0:
			s.fail(BadRequest, "unknown key %.64q: a %s request takes %s", key, op, strings.Join(keys[op], ", "))
		case seen&(1<<i) != 0:
			s.fail(BadRequest, "key %q is given twice", key)
		default:
			seen |= 1 << i
			if !s.word("null") {
				given |= 1 << i
				r.value(&s, known[i])
			}
		}
	}
	s.peek()
	if s.at < len(data) {
		s.malformed("nothing after the request")
	}
	if n := needed[op]; n > 0 && bits.OnesCount(given&(1<<n-1)) != 1 {
		s.fail(BadRequest, "a %s request needs either %s", op, strings.Join(known[:n], " or "))
	}
	if s.err != nil {
		return s.err
	}
	if r.Cursor.Offsets != nil {
		r.Cursor.Offsets.Merge(r.After)
		r.After = r.Cursor.Offsets
	}
	return r.checkTogether()
}

// checkTogether refuses keys that make no sense beside each other.
func (r *Request) checkTogether() *Error {
	switch q := &r.Query; {
	case q.PageAfter != nil && len(r.Vectors) > 1:
		return Errorf(BadRequest, "page_after continues one search, so it cannot go with several vectors")
	case r.Groups != nil && (len(r.Groups) != len(r.Vectors) || q.GroupBy == ""):
		return Errorf(BadRequest, "groups needs group_by, and a list for each query")
	case q.GroupBy == "" && q.GroupSize != 0:
		return Errorf(BadRequest, "group_size needs group_by")
	case q.GroupBy == "":
	case q.PageAfter != nil:
		return Errorf(BadRequest, "group_by cannot go with page_after: filter out the groups that have been seen")
	case q.GroupSize*cmp.Or(q.K, index.DefaultK) > index.MaxK:
		return Errorf(LimitExceeded, "k times group_size is %d: the limit is %d", q.GroupSize*cmp.Or(q.K, index.DefaultK), index.MaxK)
	}
	return nil
}

// Shed frees the vectors' values and the filter, which can be many times the size of their JSON.
// To search, parse the request again.
func (r *Request) Shed() {
	clear(r.Vectors)
	r.Query.Filter, r.values, r.decoded = nil, nil, nil
}

func (r *Request) value(s *scanner, key string) {
	q := &r.Query
	switch key {
	case "vector", MeanKey:
		r.Single = true
		r.vector(s)
	case "vectors":
		s.list(key, MaxQueries, func() {
			if s.numeral() != nil {
				s.fail(BadRequest, "vectors must be a list of vectors: use vector for a single one")
			}
			r.vector(s)
		})
	case "id":
		r.IDs = append(r.IDs, s.id())
	case "ids":
		s.list(key, MaxQueries, func() { r.IDs = append(r.IDs, s.id()) })
	case "like":
		s.list("ids in like", MaxQueries, func() { q.Exclude = append(q.Exclude, s.id()) })
		if len(q.Exclude) == 0 {
			s.fail(BadRequest, "like needs at least one id")
		}
	case "return_vectors":
		q.ReturnVectors = s.boolean(key)
	case "group_by":
		if q.GroupBy = s.string(key); q.GroupBy == "" || q.GroupBy == "id" {
			s.fail(BadRequest, "group_by must name a field, which the id is not")
		}
	case "group_size":
		q.GroupSize = int(s.integer(key, 1, index.MaxK))
	case GroupsKey:
		if Decode(s.extent(), &r.Groups) != nil {
			s.fail(BadRequest, "groups must be a list of lists")
		}
	case "page_after":
		q.PageAfter = s.hit()
	case "limit":
		r.Limit = int(s.integer(key, 1, MaxRows))
	case "cursor":
		var ok bool
		if r.Cursor, ok = parseCursor(s.string(key)); !ok {
			s.fail(BadRequest, "cursor is not one that a page of rows gave")
		}
	case "k":
		q.K = int(s.integer(key, 1, index.MaxK))
	case "recall":
		q.Recall = s.number(key)
		if q.Recall <= 0 || q.Recall > 1 {
			s.fail(BadRequest, "recall is %g: it must be above 0 and at most 1", q.Recall)
		}
	case "beam":
		q.Beam = int(s.integer(key, 1, MaxBeam))
	case "exact":
		q.Exact = s.boolean(key)
	case "filter":
		text := s.extent()
		r.FilterBytes = len(text)
		if len(text) > largeFilterBytes {
			r.LargeFilter = text
		} else if refusal := r.parseFilter(text); refusal != nil {
			s.fail(refusal.Code, "%s", refusal.Message)
		}
	case "max_distance":
		q.MaxDistance = new(s.number(key))
	case "fields":
		q.Fields = s.names()
	case "after":
		r.After = s.offsets()
	case "timeout_ms":
		r.Timeout = time.Duration(min(s.integer(key, 0, math.MaxInt64), MaxTimeout.Milliseconds())) * time.Millisecond
		r.Wait = r.Timeout
	case "snapshot":
		r.Snapshot = s.integer(key, 1, math.MaxInt64)
	case "allow_partial":
		r.AllowPartial = s.boolean(key)
	}
}

func (s *scanner) list(name string, most int, element func()) {
	if !s.take('[') {
		s.fail(BadRequest, "%s must be an array", name)
	}
	for n := 0; s.more(n, ']'); n++ {
		if n == most {
			s.fail(LimitExceeded, "too many %s: the limit is %d in a request", name, most)
		}
		element()
	}
}

func (s *scanner) boolean(name string) bool {
	if s.word("true") {
		return true
	}
	if !s.word("false") {
		s.fail(BadRequest, "%s must be true or false", name)
	}
	return false
}

func (s *scanner) string(name string) string {
	if s.peek() != '"' {
		s.fail(BadRequest, "%s must be a string", name)
		return ""
	}
	return string(s.text())
}

// hit reads a hit's distance and id. It passes over any other key, so that a hit can be sent back as it came.
func (s *scanner) hit() *index.Hit {
	hit := &index.Hit{Distance: math.NaN()}
	for n, isObject := 0, s.take('{'); isObject && s.more(n, '}'); n++ {
		switch string(s.key()) {
		case "distance":
			hit.Distance = s.number("the distance in page_after")
		case "id":
			hit.ID = s.id()
		default:
			s.extent()
		}
	}
	if hit.ID == "" || math.IsNaN(hit.Distance) {
		s.fail(BadRequest, `page_after must be the last hit, as in {"distance": 0.3, "id": "7"}`)
	}
	return hit
}

func (s *scanner) id() string {
	var id []byte
	if s.peek() == '"' {
		id = s.text()
	} else {
		id = s.numeral()
		if id == nil || bytes.ContainsAny(id, ".eE") {
			s.fail(BadRequest, "an id must be a string or an integer")
		} else if string(id) == "-0" {
			return "0"
		}
	}
	if len(id) > index.MaxIDBytes {
		s.fail(LimitExceeded, "id is %d bytes: the limit is %d", len(id), index.MaxIDBytes)
		return ""
	}
	return string(id)
}

func (s *scanner) names() []string {
	names := []string{}
	s.list("fields", MaxFields, func() {
		if s.peek() != '"' {
			s.fail(BadRequest, "fields must be an array of names")
		}
		names = append(names, string(s.text()))
	})
	return names
}

func (s *scanner) offsets() Offsets {
	const shape = `after must map partitions to offsets, as in {"0": 1042}`
	if !s.take('{') {
		s.fail(BadRequest, shape)
	}
	after := Offsets{}
	for n := 0; s.more(n, '}'); n++ {
		p, err := strconv.ParseUint(string(s.key()), 10, 31)
		if err != nil {
			s.fail(BadRequest, shape)
		} else if n == MaxPartitions {
			s.fail(LimitExceeded, "too many partitions in after: the limit is %d", MaxPartitions)
		}
		after[int32(p)] = max(after[int32(p)], s.integer("an offset in after", 0, math.MaxInt64))
	}
	return after
}

// A filter of short values takes up to a hundred times its text, once parsed.
const largeFilterBytes = 16 << 10

// ParseLargeFilter completes a request that has a LargeFilter, and does nothing to any other.
func (r *Request) ParseLargeFilter() *Error {
	if r.LargeFilter == nil {
		return nil
	}
	return r.parseFilter(r.LargeFilter)
}

func (r *Request) parseFilter(text []byte) *Error {
	var err error
	if r.Query.Filter, err = index.ParseFilter(text); errors.Is(err, fields.ErrLimit) {
		return Errorf(LimitExceeded, "%v", err)
	} else if err != nil {
		return Errorf(BadRequest, "%v", err)
	}
	return nil
}
