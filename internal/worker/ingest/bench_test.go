package ingest

import (
	"strconv"
	"testing"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	ct "github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/stream"
)

// BenchmarkEncode is the work between Kafka and the store, for 128 dimensions on one core.
func BenchmarkEncode(b *testing.B) {
	ctx, w, s := b.Context(), ct.New(b, 1, 1), ct.Settings(1, 1)
	s.Name, s.Dim = "wide", 128
	var err error
	w.Collection, err = collection.Create(ctx, w.Store, s, nil, false)
	must.OK(b, err)
	rows := make([]index.Row, 20_000)
	for i, v := range synth.New(s.Dim, 1).Take(len(rows)) {
		rows[i] = index.Row{ID: strconv.Itoa(i), Vector: v}
	}
	_, value, n, err := (arrowio.Topic{}).Encode(rows, 1<<20)
	must.OK(b, err)
	p := &partition{feed: newWorker(Config{}).newFeed(w.Collection)}
	p.cores = make(chan struct{}, 1)
	run := func(b *testing.B) {
		for b.Loop() {
			e := &encoder{cat: w.Catalog(), assignKeys: p.assignKeys}
			must.Get(e.next(ctx, &fetched{messages: []stream.Message{{Value: value}}, next: 1}))
		}
		b.ReportMetric(float64(b.N*n)/b.Elapsed().Seconds(), "rows/s")
	}
	b.Run("without a model", run)
	w.Append(0, 1, rows...)
	_, err = builder.Build(ctx, w.Collection, builder.Options{})
	must.OK(b, err)
	p.loadModels(ctx)
	b.Run("with a model", run)
}
