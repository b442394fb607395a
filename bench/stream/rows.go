package main

import (
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

func readSchema(set string) (index.Schema, error) {
	metric, err := benchset.Metric(set)
	if err != nil {
		return index.Schema{}, err
	}
	first, err := benchset.Vectors(set, "base.fvecs", 1)
	if err != nil {
		return index.Schema{}, err
	}
	return index.Schema{Dim: len(first[0]), Metric: metric}, nil
}

// population is the [index.Table] of what the collection should hold, and a pool of vectors that it does not.
// Ids are row numbers. It has no pointer for each row, which a measured build would pay the collector to follow.
type population struct {
	schema       index.Schema
	values       []float32
	stored, pool []int // numbers of vectors
	rng          *rand.Rand
}

// readPopulation stores nine tenths of a set's first rows, at random.
func readPopulation(set string, limit int) (*population, error) {
	schema, err := readSchema(set)
	if err != nil {
		return nil, err
	}
	vectors, err := benchset.Vectors(set, "base.fvecs", limit)
	if err != nil {
		return nil, err
	}
	rng := rand.New(rand.NewPCG(1, 4))
	order, stored := rng.Perm(len(vectors)), len(vectors)*9/10
	return &population{schema, slices.Concat(vectors...), order[:stored], order[stored:], rng}, nil
}

func (p *population) Len() int { return len(p.stored) }

func (p *population) Row(id int) index.Row {
	return index.Row{ID: strconv.Itoa(id), Vector: p.Vector(id, nil)}
}

func (p *population) Vector(id int, _ []float32) []float32 {
	return p.values[p.stored[id]*p.schema.Dim:][:p.schema.Dim]
}

func (p *population) all() []index.Row {
	rows := make([]index.Row, p.Len())
	for id := range rows {
		rows[id] = p.Row(id)
	}
	return rows
}

// replace gives random ids the vectors at the front of the pool, puts theirs at the back, and returns the writes.
func (p *population) replace(count int) (rows []index.Row) {
	for _, id := range p.rng.Perm(p.Len())[:count] {
		p.pool = append(p.pool, p.stored[id])
		p.stored[id], p.pool = p.pool[0], p.pool[1:]
		rows = append(rows, p.Row(id))
	}
	return rows
}
