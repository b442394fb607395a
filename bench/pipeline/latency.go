package main

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// latency summarises some durations, in milliseconds.
type latency struct {
	Samples int     `json:"samples"`
	P50     float64 `json:"p50_ms"`
	P99     float64 `json:"p99_ms"`
	Max     float64 `json:"max_ms"`
}

func summarise(samples []time.Duration) latency {
	if len(samples) == 0 {
		return latency{}
	}
	sorted := slices.Sorted(slices.Values(samples))
	at := func(share float64) float64 {
		return sorted[int(math.Ceil(share*float64(len(sorted))))-1].Seconds() * 1000
	}
	return latency{Samples: len(sorted), P50: at(0.5), P99: at(0.99), Max: at(1)}
}

func (l latency) String() string {
	return fmt.Sprintf("p50 %8.3f ms  p99 %8.3f ms  max %8.3f ms  (%d samples)", l.P50, l.P99, l.Max, l.Samples)
}
