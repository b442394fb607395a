package rvq

import (
	"errors"
	"slices"
	"sort"

	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/kernels"
)

// Level holds the distinct key prefixes that end at one stage, in order.
type Level struct {
	Word []uint16
	Bias []float32
	// First has one more element: prefix i owns First[i] up to First[i+1] of the next level or, at
	// the last level, of the rows.
	First []uint32
}

// Lists are the inverted lists of rows that are numbered in key order. Only keys in use take room.
type Lists []Level

// List is one inverted list.
type List struct {
	Key Key
	// First and End are the range of its rows.
	First, End uint32
	bias       [maxStages]float32
}

// NewLists indexes sorted keys, one for each row.
func NewLists(c *Codebook, geometry kernels.Metric, keys []Key) Lists {
	w := listWriter{lists: make(Lists, len(c.Sizes))}
	for row, k := range keys {
		list := List{Key: k}
		if row == 0 || k != keys[row-1] {
			for stage := range c.Sizes {
				list.bias[stage] = c.Bias(geometry, k, stage)
			}
		}
		w.add(&list, 1)
	}
	return w.finish()
}

// listWriter makes Lists from keys that come in order.
type listWriter struct {
	lists Lists
	last  Key
	rows  uint32
}

// add puts some more rows under a list's key, which may be the last one again.
func (w *listWriter) add(list *List, rows int) {
	for stage := range w.lists {
		if l := &w.lists[stage]; w.rows == 0 || list.Key.prefix(stage) != w.last.prefix(stage) {
			l.Word = append(l.Word, list.Key.Word(stage))
			l.Bias = append(l.Bias, list.bias[stage])
			l.First = append(l.First, w.below(stage))
		}
	}
	w.last = list.Key
	w.rows += uint32(rows)
}

// below counts the children that a stage's prefixes have so far.
func (w *listWriter) below(stage int) uint32 {
	if stage+1 < len(w.lists) {
		return uint32(len(w.lists[stage+1].Word))
	}
	return w.rows
}

func (w *listWriter) finish() Lists {
	for stage := range w.lists {
		w.lists[stage].First = append(w.lists[stage].First, w.below(stage))
	}
	return w.lists
}

// All returns the lists in key order.
func (lists Lists) All() []List {
	last := lists[len(lists)-1]
	all := make([]List, len(last.Word))
	var prefixes [maxStages]uint32 // of the list at hand, at each stage
	for i := range all {
		list, child := &all[i], uint32(i)
		list.First, list.End = lists.Rows(child)
		for stage, l := range slices.Backward(lists) {
			if stage < len(lists)-1 {
				for l.First[prefixes[stage]+1] <= child {
					prefixes[stage]++
				}
				child = prefixes[stage]
			}
			list.Key |= Key(l.Word[child]) << shift(stage)
			list.bias[stage] = l.Bias[child]
		}
	}
	return all
}

// Merge joins lists of one codebook. It passes each list of each source to take, in the order of their keys
// and then of the sources. That says how many of the list's rows go into the result.
func Merge(sources []Lists, take func(source int, list List) (rows int)) Lists {
	w := listWriter{lists: make(Lists, len(sources[0]))}
	rest := make([][]List, len(sources))
	for i, lists := range sources {
		rest[i] = lists.All()
	}
	for {
		next := -1
		for i, lists := range rest {
			if len(lists) > 0 && (next < 0 || lists[0].Key < rest[next][0].Key) {
				next = i
			}
		}
		if next < 0 {
			return w.finish()
		}
		if rows := take(next, rest[next][0]); rows > 0 {
			w.add(&rest[next][0], rows)
		}
		rest[next] = rest[next][1:]
	}
}

// Check validates lists that were read from a file.
func (lists Lists) Check(c *Codebook, rows int) error {
	disordered := errors.New("the inverted lists are out of order")
	if len(lists) != len(c.Sizes) {
		return disordered
	}
	for stage, l := range slices.Backward(lists) {
		ok := len(l.Bias) == len(l.Word) && len(l.First) == len(l.Word)+1 &&
			l.First[0] == 0 && int(l.First[len(l.Word)]) == rows
		for i := 0; ok && i < len(l.Word); i++ {
			ok = int(l.Word[i]) < c.Sizes[stage] && l.First[i] < l.First[i+1]
		}
		if !ok {
			return disordered
		}
		rows = len(l.Word)
	}
	return nil
}

// Bytes returns the memory that the lists take.
func (lists Lists) Bytes() (n int) {
	for _, l := range lists {
		n += 2*len(l.Word) + 4*len(l.Bias) + 4*len(l.First)
	}
	return n
}

// Rows returns the range of rows in a list.
func (lists Lists) Rows(list uint32) (first, end uint32) {
	last := lists[len(lists)-1].First
	return last[list], last[list+1]
}

// CellEnd returns where the rows end of the i-th first word that is in use.
func (lists Lists) CellEnd(i int) uint32 {
	end := uint32(i + 1)
	for _, l := range lists {
		end = l.First[end]
	}
	return end
}

// KeyOf returns a row's key and its whole bias.
func (lists Lists) KeyOf(row uint32) (k Key, bias float32) {
	for stage, l := range slices.Backward(lists) {
		i := sort.Search(len(l.Word), func(i int) bool { return l.First[i+1] > row })
		k, bias, row = k|Key(l.Word[i])<<shift(stage), bias+l.Bias[i], uint32(i)
	}
	return k, bias
}

// Subset returns the lists of some rows, which are in ascending order and may repeat. The new lists
// number those rows from 0, and leave out every key that none of them has.
func (lists Lists) Subset(rows []uint32) Lists {
	subset := make(Lists, len(lists))
	for stage, l := range slices.Backward(lists) {
		kept := &subset[stage]
		var parents []uint32
		prefix := 0
		for i, child := range rows {
			if i > 0 && child < l.First[prefix+1] {
				continue
			}
			for child >= l.First[prefix+1] {
				prefix++
			}
			kept.Word = append(kept.Word, l.Word[prefix])
			kept.Bias = append(kept.Bias, l.Bias[prefix])
			kept.First = append(kept.First, uint32(i))
			parents = append(parents, uint32(prefix))
		}
		kept.First = append(kept.First, uint32(len(rows)))
		rows = parents
	}
	return subset
}

// Ranker ranks keys by cascaded pruning. It is for one goroutine.
type Ranker struct {
	kept, next simd.Pool
	scores     []float32
	ids, seeds []uint32
	// sums holds the scores of one stage's prefixes, and partial those of the stage before.
	sums, partial []float32
}

// Rank returns up to n lists, nearest first, for a query's table. Only the nearest prefixes,
// keep of them, go on from each stage to the next. The result lasts until the next call.
func (r *Ranker) Rank(c *Codebook, lists Lists, table []float32, keep, n int) (best []simd.Entry) {
	for stage, l := range lists {
		if stage == len(lists)-1 {
			keep = n
		}
		r.next.Reset(keep)
		words := table[c.Start(stage):]
		if stage == 0 {
			r.offer(l, words, 0, 0, uint32(len(l.Word)))
		} else {
			first := lists[stage-1].First
			for _, parent := range best {
				r.offer(l, words, parent.Dist(), first[parent.ID()], first[parent.ID()+1])
			}
		}
		r.kept, r.next = r.next, r.kept
		best = r.kept.Filled()
		best = best[:min(keep, len(best))]
	}
	return best
}

// Most walks start from the first rows of a few of the nearest lists, which are the rows nearest their
// keys. More seeds would cost such a walk more than they save it.
const (
	seedCells    = 2
	seedLists    = 8
	seedsPerList = 2
	// listsPerCell is how many lists WideSeeds takes for each first word that it looks under.
	listsPerCell = seedLists / seedCells
	// maxSeedCells bounds the time that ranking their lists takes.
	maxSeedCells = 64
)

// Seeds returns rows to start a walk from. They last until the next call.
func (r *Ranker) Seeds(c *Codebook, lists Lists, table []float32) []uint32 {
	return r.firstRows(lists, r.Rank(c, lists, table, seedCells, seedLists), seedsPerList)
}

// WideSeeds is Seeds for a query whose neighbours may lie in several places: it returns a row from
// each of n lists.
func (r *Ranker) WideSeeds(c *Codebook, lists Lists, table []float32, n int) []uint32 {
	cells := min(seedCells+n/listsPerCell, maxSeedCells)
	return r.firstRows(lists, r.Rank(c, lists, table, cells, n), 1)
}

func (r *Ranker) firstRows(lists Lists, ranked []simd.Entry, each uint32) []uint32 {
	r.seeds = r.seeds[:0]
	for _, list := range ranked {
		first, end := lists.Rows(list.ID())
		for row := first; row < min(end, first+each); row++ {
			r.seeds = append(r.seeds, row)
		}
	}
	return r.seeds
}

// Scores returns the score of every list for a query's table. They last until the next call.
func (r *Ranker) Scores(c *Codebook, lists Lists, table []float32) []float32 {
	parents := Level{First: []uint32{0, uint32(len(lists[0].Word))}}
	r.sums = append(r.sums[:0], 0)
	for stage, l := range lists {
		r.partial, r.sums = r.sums, simd.Sized(r.partial, len(l.Word))
		words := table[c.Start(stage):]
		for i, sum := range r.partial {
			first, end := parents.First[i], parents.First[i+1]
			simd.LookUp(r.sums[first:], l.Bias[first:], words, l.Word[first:end], sum)
		}
		parents = l
	}
	return r.sums
}

func (r *Ranker) offer(l Level, table []float32, base float32, first, end uint32) {
	word := l.Word[first:end]
	if len(r.ids) < len(word) {
		r.ids, r.scores = make([]uint32, 2*len(word)), make([]float32, 2*len(word))
	}
	ids := r.ids[:len(word)]
	for i := range ids {
		ids[i] = first + uint32(i)
	}
	simd.LookUp(r.scores, l.Bias[first:], table, word, base)
	r.next.Merge(ids, r.scores)
}
