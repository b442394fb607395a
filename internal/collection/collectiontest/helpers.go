package collectiontest

import (
	"context"
	"os"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// Damage changes the middle byte of a file.
func Damage(t testing.TB, path string) {
	t.Helper()
	data, err := os.ReadFile(path)
	must.OK(t, err)
	data[len(data)/2] ^= 1
	must.OK(t, os.WriteFile(path, data, 0o600))
}

// Metric sums the series of a counter or gauge.
func Metric(t testing.TB, reg prometheus.Gatherer, name string) (sum float64) {
	t.Helper()
	families, err := reg.Gather()
	must.OK(t, err)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			if family.GetName() == name {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return sum
}

// Start runs a worker until stop is called or the test ends. Its error fails the test.
func Start[C any](ctx context.Context, t testing.TB, run func(context.Context, C) error, cfg C) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan error, 1)
	go func() { done <- run(ctx, cfg) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(stop)
	return stop
}
