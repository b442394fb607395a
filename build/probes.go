package build

import (
	"math"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/snapshot"
)

// keyRank is how far down the inverted lists a true neighbour lies, in the terms of a snapshot.Probe.
type keyRank struct{ cell, sample int }

func (j *job) rankKeys(queries []trial) ([][]keyRank, error) {
	d := &j.data
	codebook, ranks := &d.Model.Codebook, make([][]keyRank, len(queries))
	return ranks, j.each(len(queries), trialStep, func() func(int) {
		var table, cells, sample []float32
		return func(i int) {
			table = codebook.Table(table, d.Model.Encoder.Geometry, queries[i].point.Listed)
			cells = append(cells[:0], table[:codebook.Sizes[0]]...)
			sample = sample[:0]
			for word := range d.Sample {
				sample = d.Sample[word].AppendScores(sample, codebook, table)
			}
			slices.Sort(cells)
			slices.Sort(sample)
			for _, n := range queries[i].truth {
				key, score := d.Lists.KeyOf(d.PlaceOf(d.NodeOf(n.row)))
				for stage := range codebook.Sizes {
					score += table[codebook.Start(stage)+int(key.Word(stage))]
				}
				// Equal words may be probed in any order, so this one is taken to be the last.
				cell, _ := slices.BinarySearch(cells, math.Nextafter32(table[key.Word(0)], math.MaxFloat32))
				below, _ := slices.BinarySearch(sample, score)
				ranks[i] = append(ranks[i], keyRank{cell, below})
			}
		}
	})
}

const (
	// A probe curve has a step for each share of misses from mostMisses down to fewestMisses, in the ratio missStep.
	mostMisses, fewestMisses, missStep = 0.3, 0.001, 0.75
	// A cell costs less than the rows that a rank lets through, so it gets one part in this many of the misses.
	missesPerCellMiss = 3
)

// probeCurve returns how far into the inverted lists each share of the nearest k rows lies.
func probeCurve(ranks [][]keyRank, k, answers int) (probes []snapshot.Probe) {
	var cells, samples []int
	for _, neighbours := range ranks {
		for _, r := range neighbours[:k] {
			cells, samples = append(cells, r.cell), append(samples, r.sample)
		}
	}
	slices.Sort(cells)
	slices.Sort(samples)
	recalls := make([]float64, len(ranks))
	for miss := mostMisses; miss > fewestMisses; miss *= missStep {
		p := snapshot.Probe{Cells: max(1, quantile(cells, 1-miss/missesPerCellMiss)), Rank: quantile(samples, 1-miss)}
		for i, neighbours := range ranks {
			held := 0
			for _, r := range neighbours[:k] {
				if r.cell <= p.Cells && r.sample <= p.Rank {
					held++
				}
			}
			recalls[i] = float64(held) / float64(k)
		}
		p.Recall = assured(recalls, answers)
		if len(probes) == 0 || p.Recall > probes[len(probes)-1].Recall {
			probes = append(probes, p)
		}
	}
	return probes
}

// quantile returns the value that a share of some sorted values lie below. The share is less than 1.
func quantile[T any](sorted []T, share float64) T { return sorted[int(share*float64(len(sorted)))] }
