package builder

import (
	"testing"
	"time"
)

// play ticks a schedule once a second, with writes(second) in the tail, and returns its first build.
func play(s *schedule, start time.Time, rows int64, writes func(int) int64) (second int, reason string) {
	for second = range 10_000 {
		n := writes(second)
		reason = s.due(start.Add(time.Duration(second)*time.Second), tail{behind: n > 0, writes: n, rows: rows, logged: rows + n})
		if reason != "" {
			break
		}
	}
	return second, reason
}

func still(n int64) func(int) int64 { return func(int) int64 { return n } }

func TestSchedule(t *testing.T) {
	for name, c := range map[string]struct {
		rows   int64
		writes func(second int) int64
		second int
		reason string
	}{
		"nothing changed":    {rows: 1e6, writes: still(0), second: 9999},
		"one write":          {rows: 1e6, writes: still(1), second: 600, reason: "schedule"},
		"a write after idle": {rows: 1e6, writes: func(s int) int64 { return int64(s / 300) }, second: 900, reason: "schedule"},
		"a bulk load":        {writes: func(s int) int64 { return int64(min(s, 10)) * 1e5 }, second: 12, reason: "large tail"},
		"a small first load": {writes: still(9999), second: 600, reason: "schedule"},
		"endless writes":     {rows: 1e5, writes: func(s int) int64 { return int64(s) * 1e4 }, second: 31, reason: "large tail"},
		"a harmless tail":    {rows: 1e6, writes: still(9999), second: 600, reason: "schedule"},
		"a hundredth":        {rows: 1e6, writes: still(1e4), second: 2, reason: "large tail"},
	} {
		second, reason := play(&schedule{every: 10 * time.Minute}, time.Unix(1e9, 0), c.rows, c.writes)
		if second != c.second || reason != c.reason {
			t.Errorf("%s: %q at second %d, want %q at %d", name, reason, second, c.reason, c.second)
		}
	}
}

func TestABuilderIsAtMostHalfBusy(t *testing.T) {
	const length = 30 * time.Minute
	for _, pending := range []int64{1, 1e6} {
		now, s := time.Unix(1e9, 0), &schedule{every: 10 * time.Minute}
		s.built(now.Add(-length), now)
		if rest, _ := play(s, now, 1e6, still(pending)); time.Duration(rest)*time.Second != length {
			t.Errorf("with %d writes pending, it built again after %d s", pending, rest)
		}
	}
}

func TestScheduleBacksOffAfterFailures(t *testing.T) {
	now, s := time.Unix(1e9, 0), &schedule{every: time.Hour}
	for range 4 {
		s.failed(now)
	}
	if second, _ := play(s, now, 1e6, still(1e6)); second < 6 || second > 10 { // 8, with jitter
		t.Errorf("tried again after %d s", second)
	}
}
