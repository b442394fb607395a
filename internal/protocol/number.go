package protocol

import (
	"math"
	"strconv"

	"github.com/cairn-search/cairn/internal/files/number"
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
		s.fail(BadRequest, "%s must be a finite number", name)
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
			s.fail(BadRequest, "%s must be an integer", name)
		case x >= math.MaxInt64:
			n = math.MaxInt64
		case x <= math.MinInt64:
			n = math.MinInt64
		default:
			n = int64(x)
		}
	}
	if n < least {
		s.fail(BadRequest, "%s is %.32s: it must be at least %d", name, text, least)
	} else if n > most {
		s.fail(LimitExceeded, "%s is %.32s: the limit is %d", name, text, most)
	}
	return n
}
