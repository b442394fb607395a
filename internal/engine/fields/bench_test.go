package fields

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-search/cairn/internal/spill"
)

func benchRows(b *testing.B, rows int) [][]byte {
	b.Helper()
	r := rand.New(rand.NewPCG(5, 5))
	encoded := make([][]byte, rows)
	for i := range encoded {
		encoded[i] = encodeAll(b, []object{{
			"half": r.IntN(2) == 0, "group": r.IntN(10000), "price": r.Float64(),
			"tags": []string{fmt.Sprint("t", r.IntN(200)), fmt.Sprint("t", r.IntN(200))},
		}})[0]
	}
	return encoded
}

func BenchmarkSelection(b *testing.B) {
	const rows = 1 << 20
	indexes := indexBothWays(b, benchRows(b, rows))
	for _, c := range []struct{ name, filter string }{
		{"half", `{"half": true}`},
		{"rare", `{"group": 7}`},
		{"range", `{"price": {"$lt": 0.1}}`},
		{"member", `{"tags": "t7"}`},
		{"and", `{"half": true, "price": {"$lt": 0.1}}`},
	} {
		for _, name := range []string{"set", "tail"} {
			in, f := indexes[name], mustParse(b, c.filter)
			s := in.Select(f)
			b.Run(name+"/"+c.name+"/Select", func(b *testing.B) {
				for b.Loop() {
					in.Select(f)
				}
			})
			b.Run(name+"/"+c.name+"/Match", func(b *testing.B) {
				for row := uint32(0); b.Loop(); row = (row*1664525 + 1013904223) % rows {
					s.Match(row)
				}
			})
			b.Run(name+"/"+c.name+"/AppendRows", func(b *testing.B) {
				var matches []uint32
				for b.Loop() {
					matches = s.AppendRows(matches[:0])
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(matches)), "ns/match")
			})
		}
	}
}

func BenchmarkIndexing(b *testing.B) {
	encoded := benchRows(b, 100000)
	perRow := func(b *testing.B) { b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(encoded)), "ns/row") }
	b.Run("set", func(b *testing.B) {
		var blob []byte
		for b.Loop() {
			blob = buildBlob(b, encoded)
		}
		perRow(b)
		b.ReportMetric(float64(len(blob))/float64(len(encoded)), "bytes/row")
	})
	b.Run("tail", func(b *testing.B) {
		for b.Loop() {
			w := TailWriter{Arena: new(spill.Arena)}
			for batch := range slices.Chunk(encoded, 512) {
				for _, row := range batch {
					w.Add(row)
				}
				w.Freeze()
			}
		}
		perRow(b)
	})
}
