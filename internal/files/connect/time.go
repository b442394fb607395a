package connect

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-search/cairn/internal/files/table"
)

// A field's time lies in the years 0 to 9999. PostgreSQL's infinities, and any other time outside, become the nearer
// end, which compares with the rest as they do.
var (
	earliest = time.Date(0, 1, 1, 0, 0, 0, 0, time.UTC)
	latest   = time.Date(9999, 12, 31, 23, 59, 59, 999999000, time.UTC)
)

// Clamp returns the time that a field can hold in place of t.
func Clamp(t time.Time) time.Time {
	switch {
	case t.Before(earliest):
		return earliest
	case t.After(latest):
		return latest
	}
	return t.UTC()
}

func day(n int64) any { return Clamp(table.Date(min(max(n, math.MinInt32), math.MaxInt32))) }

func instant(perSecond int64) func(int64) any {
	return func(n int64) any { return Clamp(table.Timestamp(n, perSecond)) }
}

func isoInstant(layout string) func(string) any {
	return func(text string) any {
		switch t, err := time.Parse(layout, text); {
		case err == nil:
			return Clamp(t)
		case strings.HasPrefix(text, "-"):
			return earliest
		case strings.HasPrefix(text, "+") || text == "infinity":
			return latest
		}
		return nil
	}
}

func timeOfDay(unit time.Duration) func(int64) any {
	return func(n int64) any { return TimeOfDay(time.Duration(n) * unit) }
}

// TimeOfDay returns text that sorts as the times do, such as "09:30:00.25".
func TimeOfDay(d time.Duration) string {
	sign := ""
	if d < 0 { // which MySQL allows
		sign, d = "-", -d
	}
	return fmt.Sprintf("%s%02d", sign, int64(d/time.Hour)) + time.Time{}.Add(d%time.Hour).Format(":04:05.999999999")
}

// The seconds in a day, and in the mean month by which Debezium measures intervals.
const DaySeconds, MonthSeconds = 24 * 60 * 60, 365.25 / 12 * DaySeconds

var intervalPattern = regexp.MustCompile(`^P(\S+)Y(\S+)M(\S+)DT(\S+)H(\S+)M(\S+)S$`)

// isoInterval returns the seconds in an interval as Debezium writes it, with every part.
func isoInterval(text string) any {
	parts, seconds := intervalPattern.FindStringSubmatch(text), 0.0
	if parts == nil {
		return nil
	}
	for i, unit := range []float64{12 * MonthSeconds, MonthSeconds, DaySeconds, 60 * 60, 60, 1} {
		n, err := strconv.ParseFloat(parts[i+1], 64)
		if err != nil {
			return nil
		}
		seconds += n * unit
	}
	return seconds
}
