package build

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

// Update is [Write] for the [index.Index.Table] of a snapshot and its later writes, at a cost that follows
// those writes. It writes one file, and returns how many of the snapshot's files go before that one in
// [index.Join]. If that is none, the file is a whole snapshot.
//
// It keeps the model, replaces the edges to rows that have gone, and links the new ones in. From time to
// time it also calibrates again, or merges some of the snapshot's files into the new one. It does all that
// Write does when enough has changed, when the rows are any other table, and when opts sets how to make the graph.
func Update(ctx context.Context, w io.Writer, schema index.Schema, rows index.Table, opts Options) (kept int, err error) {
	err = runJob(ctx, w, schema, rows, opts, func(j *job, w io.Writer) error {
		u := &update{job: j}
		defer u.data.Close()
		if ok, err := u.begin(); err != nil {
			return err
		} else if !ok {
			return j.run(w)
		}
		if err := u.changeGraph(); err != nil {
			return err
		}
		j.stage("writing", 1)
		kept = u.filesToKeep()
		return u.writeAfter(w, kept)
	})
	return kept, err
}

// update is a job that starts from an old snapshot. Its data is that snapshot with one more file, of the new rows.
type update struct {
	*job
	old *snapshot.Data
	// staying is what no write has replaced of the old snapshot.
	staying snapshot.Origin
	// These are rows by their numbers in the table.
	newDeletions, newBare []uint32
	clipped               []uint32 // outside the codes' range
	// sameVector is the rows that have been written again with the vector that they had, and so keep their node.
	sameVector []snapshot.Duplicate
	newNodes   int // they are numbered from old.Rows
}

// begin makes the update's data. It reports false if the snapshot is better built anew.
func (u *update) begin() (bool, error) {
	table, ok := u.table.(snapshot.Successor)
	if !ok || u.opts.shapesGraph() {
		return false, nil
	}
	u.staying = table.Origin()
	u.old = u.staying.Data
	if u.old.Model == nil || u.old.Dim != u.data.Dim || u.old.Metric != u.data.Metric {
		return false, nil
	}
	u.sortNewRows()
	staying := u.staying.Rows
	for _, row := range u.old.ClippedRows {
		if i, stays := slices.BinarySearch(staying, row); stays {
			u.clipped = append(u.clipped, uint32(i))
		}
	}
	drift := u.old.Drift
	drift.Trained = cmp.Or(drift.Trained, u.old.Live)
	drift.Added += len(u.order)
	drift.Uncalibrated += len(u.order) + u.old.Live - len(staying) - len(u.sameVector)
	live, linked := len(staying)+len(u.order)+len(u.sameVector), bitset.New(u.old.Rows+len(u.order)+len(u.sameVector))
	for _, row := range u.sameVector {
		linked.Add(row.Node)
	}
	for _, row := range staying {
		linked.Add(u.old.NodeOf(row))
	}
	if u.needsFullBuild(drift, linked.Count(), live) {
		return false, nil
	}

	u.stage("encoding", 0.01) // a full build may yet follow, and progress must not go back
	added := len(u.order)
	for _, row := range u.sameVector {
		u.order = spill.Append(u.arena, u.order, row.Row)
	}
	e, err := u.encode(u.old.Model, added)
	defer spill.Free(u.arena, e.rows)
	if err != nil || !u.modelFits(e.rows, &drift, live) {
		spill.Free(u.arena, e.vectors.Data)
		return false, err
	}
	return true, u.join(e, staying, linked, drift)
}

// sortNewRows puts each row of the table that the old snapshot lacks in its list. Those with a new vector go to u.order.
func (u *update) sortNewRows() {
	same := u.newComparer()
	for i := uint32(len(u.staying.Rows) + len(u.staying.Deletes) + len(u.staying.BareRows)); int(i) < u.table.Len(); i++ {
		r := u.table.Row(int(i))
		switch was, _, _, known := u.old.Find(snapshot.NewID(r.ID)); {
		case r.Kind == index.Delete:
			u.newDeletions = spill.Append(u.arena, u.newDeletions, i)
		case r.NoVector:
			u.newBare = spill.Append(u.arena, u.newBare, i)
		case known && !was.Deleted && same(i, was.Number):
			u.sameVector = spill.Append(u.arena, u.sameVector, snapshot.Duplicate{Node: u.old.NodeOf(was.Number), Row: i})
			if _, clipped := slices.BinarySearch(u.old.ClippedRows, was.Number); clipped {
				u.clipped = append(u.clipped, i)
			}
		default:
			u.order = spill.Append(u.arena, u.order, i)
		}
	}
}

// newComparer returns a function that reports whether a row of the table has the very vector of a row of the old snapshot.
func (u *update) newComparer() func(i, oldRow uint32) bool {
	buf, stored := make([]float32, u.old.Dim), make([]float32, u.old.Dim)
	return func(i, oldRow uint32) bool {
		file, at := u.old.LocateOriginal(oldRow)
		file.ReadOriginal(stored, at)
		return bytes.Equal(section.Bytes(stored), section.Bytes(u.table.Vector(int(i), buf)))
	}
}

// join makes the update's data, given the old rows that stay and the nodes that they have.
func (u *update) join(e *encodedRows, staying []uint32, linked bitset.Set, drift snapshot.Drift) (err error) {
	old, first := u.old, uint32(u.old.Rows)
	n := e.number(u.arena, first, u.sameVectors(e, linked))
	for i, row := range u.sameVector {
		copy(e.vectors.Row(len(e.rows)+i), old.Vectors.Row(int(row.Node)))
		n.addDuplicate(uint32(len(e.rows)+i), row.Node)
	}
	next := &snapshot.File{Meta: old.Meta}
	next.Rows, next.Deletes, next.Borrowed, next.BareRows, next.Drift = len(u.order), 0, 0, 0, drift
	next.Parent = &snapshot.Parent{Sum: old.Files[len(old.Files)-1].Sum}
	u.newNodes = len(n.nodes)
	if next.Walk, next.DuplicateOf, err = u.layOut(old.Model, n, e.vectors, u.permute); err != nil {
		return err
	}
	next.Graph = graph.Graph{Degree: old.Degree, Edges: spill.Make[uint32](u.arena, u.newNodes*old.Degree)}
	for i := range next.Graph.Edges {
		next.Graph.Edges[i] = first + uint32(i/old.Degree)
	}

	// A row that is gone has no number in the table. One that still serves as a node borrows a duplicate's, and the
	// others get that of any row, since they are never read for their own sake.
	order, stays := spill.Make[uint32](u.arena, old.Rows+next.Rows)[:old.Rows], bitset.New(old.Rows)
	for _, row := range u.sameVector {
		order[row.Node] = row.Row
	}
	for i, row := range staying {
		order[row] = uint32(i)
		stays.Add(row)
		if node := old.NodeOf(row); !stays.Has(node) {
			order[node] = uint32(i)
		}
	}
	u.order = append(order, u.order...)
	for row := range first {
		if !stays.Has(row) && !old.IsGone(row) {
			next.Gone = spill.Append(u.arena, next.Gone, row)
		}
	}

	d, err := snapshot.Join(u.arena.Budget, append(slices.Clone(old.Files), next)...)
	if err != nil {
		return err
	}
	linked.Invert(d.Rows)
	gone := bitset.NewPager(d.Gone)
	u.data, u.links, u.absent, u.gone = *d, d.Vectors, linked, gone.Freeze()
	return nil
}

// sameVectors returns a function that finds the linked node that has the vector of a new row.
func (u *update) sameVectors(e *encodedRows, linked bitset.Set) func(vector []byte) (uint32, bool) {
	// An entry of nodes is a hash in its high 32 bits and a node in its low ones. So short a hash may match by chance.
	hash := func(vector []byte) uint64 { return xxhash.Sum64(vector) << 32 }
	// One bit for each hash in a table this much larger than the new rows passes over most other nodes.
	const bitsPerRow = 16
	places := bitsPerRow*uint64(len(e.rows)) + 1
	fresh := bitset.Set(spill.Make[uint64](u.arena, bitset.Words(int(places))))
	defer spill.Free(u.arena, fresh)
	for _, row := range e.rows {
		fresh.Add(uint32(hash(e.vector(row)) >> 32 % places))
	}
	var nodes []uint64
	for node := range uint32(u.old.Rows) {
		if h := hash(u.old.Vectors.Row(int(node))); linked.Has(node) && fresh.Has(uint32(h>>32%places)) {
			nodes = spill.Append(u.arena, nodes, h|uint64(node))
		}
	}
	slices.Sort(nodes)
	return func(vector []byte) (uint32, bool) {
		h := hash(vector)
		for i, _ := slices.BinarySearch(nodes, h); i < len(nodes) && nodes[i]>>32 == h>>32; i++ {
			if node := uint32(nodes[i]); bytes.Equal(vector, u.old.Vectors.Row(int(node))) {
				return node, true
			}
		}
		return 0, false
	}
}

func (u *update) changeGraph() error {
	d := &u.data
	if d.Model.Encoder.Geometry == kernels.Dot {
		sample, longest := u.sample(), 0.0
		for _, v := range sample {
			longest = max(longest, math.Sqrt(kernels.SquaredNorm(v)))
		}
		if err := u.linkInverted(sample, cmp.Or(longest, 1), d.Rows); err != nil {
			return err
		}
	}
	u.stage("replacing edges", 0.25)
	// A list is refilled up to three quarters of its places. Filling it would gain a walk little, and would leave no
	// room for edges back from new rows, each of which would then cost a pruning.
	stranded, err := u.replaceLostEdges(u.withLostEdges(), d.Degree*3/4)
	if err != nil {
		return err
	}
	u.stage("linking", 0.7)
	first := uint32(u.old.Rows)
	for batch := range slices.Chunk(stranded, maxLinked) {
		if err := u.link(batch, first); err != nil {
			return err
		}
	}
	if err := u.insert(first, u.newNodes); err != nil {
		return err
	}
	if err := u.connect(); err != nil || !u.needsCalibration() {
		return err
	}
	u.stage("calibrating", 0.9)
	return u.recalibrate()
}

// recalibrate takes some nodes out of the graph, as if they had been deleted, calibrates with them, and puts
// the graph back as it was.
func (u *update) recalibrate() error {
	g := &u.data.Graph
	kinds, err := u.makeTrials()
	if err != nil {
		return err
	}
	damaged := u.withLostEdges()
	saved := spill.Make[uint32](u.arena, len(damaged)*g.Degree)[:0]
	for _, node := range damaged {
		saved = append(saved, g.Places(node)...)
	}
	defer func() {
		for i, node := range damaged {
			copy(g.Places(node), saved[i*g.Degree:])
		}
	}()
	// These holes are exactly where the queries go, so the lists are refilled in full, or recall would look far worse than it is.
	if _, err := u.replaceLostEdges(damaged, g.Degree); err != nil {
		return err
	}
	u.data.Drift.Uncalibrated = 0
	return u.calibrate(kinds)
}
