package workload

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
)

var generated = map[string]func(name string) *testCase{
	"chunks-10":   chunked(3000, 10, 0.3),
	"chunks-20":   chunked(1500, 20, 0.5),
	"chunks-50":   chunked(600, 50, 0.3),
	"chunks-200":  chunked(150, 200, 0.3),
	"wide":        wide,
	"tenants":     tenants,
	"populations": populations,
	"projected":   projected,
	"outliers":    outliers,
}

// chunked asks for chunks of documents that are not stored.
func chunked(documents, each int, noise float64) func(string) *testCase {
	return func(name string) *testCase {
		corpus := synth.NewCorpus(128, 1)
		c := newCase(name, index.Cosine, corpus.Chunks(documents, each, noise))
		c.add("new documents", corpus.Chunks(queriesOfEachKind, 1, noise), nil)
		return c
	}
}

// wide asks for the means of rows.
func wide(name string) *testCase {
	rows := synth.NewCorpus(512, 2).Chunks(20000, 1, 0.3)
	c := newCase(name, index.Cosine, rows)
	for _, size := range []int{5, 20} {
		c.add(fmt.Sprint("means of ", size), synth.Blends(rows, queriesOfEachKind, size, 1), nil)
	}
	return c
}

// tenants gives each tenant topics of its own, and asks for the sum of two tenants' queries.
func tenants(name string) *testCase {
	const count, rowsEach = 30, 1000
	var corpora []*synth.Corpus
	var rows, sums [][]float32
	var owners []string
	for t := range count {
		corpora = append(corpora, synth.NewCorpus(128, uint64(10+t)))
		rows = append(rows, corpora[t].Chunks(rowsEach, 1, 0.3)...)
		owners = append(owners, slices.Repeat([]string{strconv.Itoa(t)}, rowsEach)...)
	}
	pair := func(i int) (a, b int) { return i % count, (i + 1 + i/count%(count-1)) % count }
	for i := range queriesOfEachKind {
		a, b := pair(i)
		sums = append(sums, synth.Mean(corpora[a].Document(), corpora[b].Document()))
	}
	c := newCase(name, index.Cosine, rows)
	c.setField("tenant", owners)
	c.add("sums of two", sums, nil)
	c.add("filter on both", sums, func(i int) []string {
		a, b := pair(i)
		return []string{strconv.Itoa(a), strconv.Itoa(b)}
	})
	return c
}

// populations has rows that vary in few directions, and a tenth as many that vary in most.
func populations(name string) *testCase {
	const easyRows, hardRows = 50000, 5000
	easy, hard := synth.NewPopulation(128, 6, 3), synth.NewPopulation(128, 100, 4)
	c := newCase(name, index.Cosine, slices.Concat(easy.Chunks(easyRows, 1, 0.05), hard.Chunks(hardRows, 1, 0.3)))
	c.setField("tenant", slices.Concat(slices.Repeat([]string{"easy"}, easyRows), slices.Repeat([]string{"hard"}, hardRows)))
	add := func(tenant string, queries [][]float32) {
		c.add(tenant, queries, nil)
		c.add(tenant+", filtered", queries, func(int) []string { return []string{tenant} })
	}
	add("easy", easy.Chunks(queriesOfEachKind, 1, 0.05))
	add("hard", hard.Chunks(queriesOfEachKind, 1, 0.3))
	return c
}

// projected has rows that a build projects, and queries that lie outside the projection.
func projected(name string) *testCase {
	corpus := synth.NewCorpus(384, 5)
	c, own := newCase(name, index.Cosine, corpus.Chunks(9000, 1, 0.3)), corpus.Chunks(queriesOfEachKind, 1, 0.3)
	c.add("cut to 64", synth.Cut(own, 64), nil)
	c.add("shared offset", synth.Offset(own, 1, 1), nil)
	c.add("noisy", synth.Noisy(own, 1, 1), nil)
	return c
}

// outliers adds to such rows some that lie outside the projection, and asks for more of those.
func outliers(name string) *testCase {
	const late = 450
	corpus := synth.NewCorpus(384, 5)
	rows, spiked := corpus.Chunks(9000, 1, 0.3), synth.Spiked(corpus.Chunks(late+queriesOfEachKind, 1, 0.3), 4, 0.3, 1)
	c := newCase(name, index.Cosine, slices.Concat(rows, spiked[:late]))
	c.late = late
	c.add("like the late rows", spiked[late:], nil)
	return c
}
