package op

import (
	"strconv"

	"github.com/cairn-search/cairn/internal/protocol"
)

var countRead = newRead(protocol.OpCount, func() read { return count{} }, 0, "filter", "after", "timeout_ms", "snapshot")

// count is a request for the number of rows that pass a filter.
type count struct{}

func (count) set(*Call, string) {}

func (r count) answer(c *Call) error {
	partials, err := counting.scatter(c, c.Replica.Remote, &r)
	if err != nil {
		return err
	}
	total := 0
	for _, n := range partials {
		total += n
	}
	c.write(`{"count":` + strconv.Itoa(total))
	c.finish()
	return nil
}

var counting = collector[count, int]{protocol.OpCount, func(l *local, _ *count) (int, error) {
	filter, err := l.filter()
	if err != nil {
		return 0, err
	}
	return l.indexes.Count(l.ctx, filter)
}}
