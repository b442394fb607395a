package builder

import (
	"testing"
	"time"

	"github.com/cairn-search/cairn/index"
)

// play ticks a schedule once a second, with writes(second) in the tail, and returns its first build.
func play(s *schedule, start time.Time, rows int64, stats index.Stats, writes func(int) int64) (second int, reason string, inspections int) {
	for second = range 1000 {
		n := writes(second)
		reason = s.due(start.Add(time.Duration(second)*time.Second), tail{behind: n > 0, writes: n, rows: rows, logged: rows + n},
			func() index.Stats { inspections++; return stats })
		if reason != "" {
			break
		}
	}
	return second, reason, inspections
}

func TestSchedule(t *testing.T) {
	still := func(n int64) func(int) int64 { return func(int) int64 { return n } }
	for name, c := range map[string]struct {
		rows        int64
		stats       index.Stats
		writes      func(second int) int64
		second      int
		reason      string
		inspections int
	}{
		"nothing changed":    {rows: 1e6, writes: still(0), second: 999},
		"one write":          {rows: 1e6, writes: still(1), second: 600, reason: "schedule"},
		"a write after idle": {rows: 1e6, writes: func(s int) int64 { return int64(s / 300) }, second: 900, reason: "schedule"},
		"a bulk load":        {writes: func(s int) int64 { return int64(min(s, 10)) * 1e5 }, second: 12, reason: "large tail"},
		"endless writes":     {rows: 1e5, writes: func(s int) int64 { return int64(s) * 1e4 }, second: 31, reason: "large tail"},
		"a harmless tail":    {rows: 1e6, writes: still(6e4), second: 600, reason: "schedule", inspections: 1},
		"misfits":            {rows: 1e6, stats: index.Stats{Misfits: 1e4}, writes: still(2e4), second: 2, reason: "misfits", inspections: 1},
		"replaced rows":      {rows: 1e6, stats: index.Stats{Replaced: 5e4}, writes: still(6e4), second: 2, reason: "replaced rows", inspections: 1},
	} {
		second, reason, inspections := play(&schedule{every: 10 * time.Minute}, time.Unix(1e9, 0), c.rows, c.stats, c.writes)
		if second != c.second || reason != c.reason || inspections != c.inspections {
			t.Errorf("%s: %q at second %d after %d inspections, want %q at %d after %d",
				name, reason, second, inspections, c.reason, c.second, c.inspections)
		}
	}
}

func TestScheduleRestsAfterABuildAndBacksOffAfterFailures(t *testing.T) {
	now, large := time.Unix(1e9, 0), func(int) int64 { return 1e6 }
	s := &schedule{every: time.Hour}
	s.built(now.Add(-100*time.Second), now)
	if second, _, _ := play(s, now, 1e6, index.Stats{}, large); second != 100 {
		t.Errorf("built again after %d s", second)
	}
	now = now.Add(100 * time.Second)
	for range 4 {
		s.failed(now)
	}
	if second, _, _ := play(s, now, 1e6, index.Stats{}, large); second != 8 {
		t.Errorf("tried again after %d s", second)
	}
}
