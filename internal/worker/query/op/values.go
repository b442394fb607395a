package op

import (
	"bytes"
	"math"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/number"
	"github.com/cairn-search/cairn/internal/protocol"
)

// numeral returns the text of the number that comes next, or nil if none does.
func (s *scanner) numeral() []byte {
	s.peek()
	start := s.at
	_, s.at = number.ScanFloat32(s.data, start)
	if s.at == start {
		return nil
	}
	return s.data[start:s.at]
}

func (s *scanner) number(name string) float64 {
	x, err := strconv.ParseFloat(string(s.numeral()), 64)
	if err != nil {
		s.fail(protocol.BadRequest, "%s must be a finite number", name)
	}
	return x
}

// integer reads a whole number from least to most. It takes 10.0 and 1e3, which some encoders write.
func (s *scanner) integer(name string, least, most int64) int64 {
	text := s.numeral()
	n, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil {
		x, err := strconv.ParseFloat(string(text), 64)
		switch {
		case err != nil || x != math.Trunc(x):
			s.fail(protocol.BadRequest, "%s must be an integer", name)
		case x >= math.MaxInt64:
			n = math.MaxInt64
		case x <= math.MinInt64:
			n = math.MinInt64
		default:
			n = int64(x)
		}
	}
	if n < least {
		s.fail(protocol.BadRequest, "%s is %.32s: it must be at least %d", name, text, least)
	} else if n > most {
		s.fail(protocol.LimitExceeded, "%s is %.32s: the limit is %d", name, text, most)
	}
	return n
}

func (s *scanner) list(name string, most int, element func()) {
	if !s.take('[') {
		s.fail(protocol.BadRequest, "%s must be an array", name)
	}
	for n := 0; s.more(n, ']'); n++ {
		if n == most {
			s.fail(protocol.LimitExceeded, "too many %s: the limit is %d in a request", name, most)
		}
		element()
	}
}

func (s *scanner) boolean(name string) bool {
	if s.word("true") {
		return true
	}
	if !s.word("false") {
		s.fail(protocol.BadRequest, "%s must be true or false", name)
	}
	return false
}

func (s *scanner) string(name string) string {
	if s.peek() != '"' {
		s.fail(protocol.BadRequest, "%s must be a string", name)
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
		s.fail(protocol.BadRequest, `page_after must be the last hit, as in {"distance": 0.3, "id": "7"}`)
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
			s.fail(protocol.BadRequest, "an id must be a string or an integer")
		} else if string(id) == "-0" {
			return "0"
		}
	}
	if len(id) > index.MaxIDBytes {
		s.fail(protocol.LimitExceeded, "id is %d bytes: the limit is %d", len(id), index.MaxIDBytes)
		return ""
	}
	return string(id)
}

func (s *scanner) ids(name string) (ids []string) {
	s.list(name, protocol.MaxQueries, func() { ids = append(ids, s.id()) })
	return ids
}

func (s *scanner) names() []string {
	names := []string{}
	s.list("fields", protocol.MaxFields, func() {
		if s.peek() != '"' {
			s.fail(protocol.BadRequest, "fields must be an array of names")
		}
		names = append(names, string(s.text()))
	})
	return names
}

func (s *scanner) offsets() protocol.Offsets {
	const shape = `after must map partitions to offsets, as in {"0": 1042}`
	if !s.take('{') {
		s.fail(protocol.BadRequest, shape)
	}
	after := protocol.Offsets{}
	for n := 0; s.more(n, '}'); n++ {
		p, err := strconv.ParseUint(string(s.key()), 10, 31)
		if err != nil {
			s.fail(protocol.BadRequest, shape)
		} else if n == protocol.MaxPartitions {
			s.fail(protocol.LimitExceeded, "too many partitions in after: the limit is %d", protocol.MaxPartitions)
		}
		after[int32(p)] = max(after[int32(p)], s.integer("an offset in after", 0, math.MaxInt64))
	}
	return after
}
