package workload

import (
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/synth"
)

var generated = map[string]func(name string) *testCase{
	"tenants":     tenants,
	"populations": populations,
	"projected":   projected,
	"outliers":    outliers,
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
