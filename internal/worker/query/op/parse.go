package op

import (
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/cairn-search/cairn/internal/protocol"
)

// read is a client's request of one kind.
type read interface {
	// set reads the value of one of the keys that are not in [Terms].
	set(c *Call, key string)
	answerer
}

// newRead returns the handler of a read that may have some keys. It needs exactly one of the first few, if oneOf is not 0.
func newRead(op protocol.Op, empty func() read, oneOf int, keys ...string) Handler {
	mayOmit := slices.Contains(keys, "allow_partial")
	return Handler{op, func(c *Call, body []byte) (answerer, error) {
		r, s := empty(), &c.scanner
		s.data, c.mayOmit = body, mayOmit
		s.peek()
		if s.at == len(body) && oneOf == 0 {
			return r, nil
		}
		if !s.take('{') {
			return nil, protocol.Errorf(protocol.BadRequest, "a request must be a JSON object")
		}
		var seen, given uint
		for n := 0; s.more(n, '}'); n++ {
			key := s.key()
			i := slices.IndexFunc(keys, func(k string) bool { return k == string(key) })
			switch {
			case i < 0:
				s.fail(protocol.BadRequest, "unknown key %.64q: a %s request takes %s", key, op, strings.Join(keys, ", "))
			case seen&(1<<i) != 0:
				s.fail(protocol.BadRequest, "key %q is given twice", key)
			case s.word("null"):
				seen |= 1 << i
			default:
				seen, given = seen|1<<i, given|1<<i
				c.set(r, keys[i])
			}
		}
		s.peek()
		if s.at < len(body) {
			s.malformed("nothing after the request")
		}
		if oneOf > 0 && bits.OnesCount(given&(1<<oneOf-1)) != 1 {
			s.fail(protocol.BadRequest, "a %s request needs either %s", op, strings.Join(keys[:oneOf], " or "))
		}
		if s.err != nil {
			return nil, s.err
		}
		return r, nil
	}}
}

// set reads the value of a key into the terms, or else has the read take it.
func (c *Call) set(r read, key string) {
	switch s := &c.scanner; key {
	case "filter":
		c.Filter = s.extent()
	case "after":
		c.waitFor(s.offsets())
	case "timeout_ms":
		c.Timeout = time.Duration(min(s.integer(key, 0, math.MaxInt64), protocol.MaxTimeout.Milliseconds())) * time.Millisecond
		c.Wait = c.Timeout
	case "snapshot":
		c.Snapshot = s.integer(key, 1, math.MaxInt64)
	case "allow_partial":
		c.AllowPartial = s.boolean(key)
	default:
		r.set(c, key)
	}
}

// waitFor adds offsets, which it takes over, to those that the reply must reflect.
func (c *Call) waitFor(offsets protocol.Offsets) {
	if offsets != nil {
		offsets.Merge(c.After)
		c.After = offsets
	}
}
