package replica

import (
	"slices"
	"testing"
	"time"
)

func TestALargeCollectionStaysAwakeInProportion(t *testing.T) {
	stay := func(bytes int64) time.Duration { return idleStay(30*time.Second, bytes) }
	got := []time.Duration{stay(1), stay(10 * quickBytes), stay(1 << 40), idleStay(NeverSleep, 1)}
	if want := []time.Duration{30 * time.Second, 300 * time.Second, time.Hour, NeverSleep}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
