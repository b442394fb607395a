package protocol

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/fields"
)

// Request is a search, get or status request. Parse reuses its memory.
type Request struct {
	Vectors []Vector
	// Single is set when the query came as vector, and not in vectors.
	Single bool
	IDs    []string
	// Query.Fields is nil unless the request has fields.
	Query index.Query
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

// keys lists what each kind of request may have. Of the first two, a search or get needs exactly one.
var keys = map[Op][]string{
	OpSearch: {
		"vector", "vectors", "k", "recall", "beam", "exact", "filter", "max_distance",
		"fields", "after", "timeout_ms", "snapshot", "allow_partial",
	},
	OpGet:    {"id", "ids", "fields", "after", "timeout_ms", "snapshot", "allow_partial"},
	OpStatus: {"after", "timeout_ms"},
}

// Parse reads the body of a request. Only LargeFilter shares memory with data.
func (r *Request) Parse(op Op, data []byte) *Error {
	*r = Request{Wait: DefaultWait, Vectors: r.Vectors[:0], values: r.values[:0], decoded: r.decoded}
	s := scanner{data: data}
	s.peek()
	if op == OpStatus && s.at == len(data) {
		return nil
	}
	if !s.take('{') {
		return Errorf(BadRequest, "a request must be a JSON object")
	}
	known := keys[op]
	var seen, given uint
	for n := 0; s.more(n, '}'); n++ {
		key := s.key()
		i := slices.IndexFunc(known, func(k string) bool { return k == string(key) })
		switch {
		case i < 0:
			s.fail(BadRequest, "unknown key %.64q: a %s request takes %s", key, op, strings.Join(known, ", "))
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
	if op != OpStatus && given&1 == given>>1&1 {
		s.fail(BadRequest, "a %s request needs either %s or %s", op, known[0], known[1])
	}
	return s.err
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
	case "vector":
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
