// Package snapshot is the immutable part of an index, and its file format.
//
// A snapshot is one whole file, and any number of deltas after it. A delta has new rows, their edges, patches
// to the edges of older rows, and the numbers of the older rows that are gone. Row numbers run on from one file
// to the next. [Join] makes one graph of them all, so a search walks once however many files there are.
package snapshot

import (
	"fmt"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/internal/spill"
	"github.com/cairn-search/cairn/kernels"
)

// Meta is a file's "meta" section.
//
// A file's rows are numbered in three runs. First come the graph's nodes, in the order of their RVQ keys. Then
// come duplicates: rows that the walk cannot tell from a node, and finds through it. Last come deletions,
// which have only an id and a version. Bare rows, which have no vector, are numbered apart: see [File.Bare].
type Meta struct {
	Dim     int            `json:"dim"`
	Metric  kernels.Metric `json:"metric"`
	Kind    space.Kind     `json:"kind"`
	Rows    int            `json:"rows"` // nodes and duplicates
	Deletes int            `json:"deletes"`
	Degree  int            `json:"degree,omitempty"`
	// Borrowed counts the last duplicates of a delta whose vector is that of their node, and is not stored again.
	// That is how a row keeps its vector when only its fields change.
	Borrowed int `json:"borrowed,omitempty"`
	BareRows int `json:"bare_rows,omitempty"`
	History
	// WalkOnOriginals says that the walk's vectors equal the originals, and are stored once.
	WalkOnOriginals bool `json:"walk_on_originals,omitempty"`
	// Spread is how the walk's distance grows with rank around a fairly hard query, as an exponent.
	// It is zero if it could not be measured.
	Spread      float64     `json:"spread,omitempty"`
	Calibration Calibration `json:"calibration,omitempty"`
	// Depth is how far down the walk's ranking a query's ten true neighbours were seen to lie, or zero if unknown.
	Depth float64 `json:"depth,omitempty"`

	// ClippedRows are rows of any of the files, in order, that came after the model and lie outside the range of its
	// codes. The walk may not find them, so every search measures them.
	ClippedRows []uint32 `json:"misplaced,omitempty"`

	// Parent is set in a delta.
	Parent *Parent `json:"parent,omitempty"`
	// Drift is zero in a file whose graph and model were just made.
	Drift Drift `json:"drift,omitzero"`
}

// Parent identifies the file that a delta comes after.
type Parent struct {
	Sum uint32 `json:"sum"` // of its section table
}

// Drift counts what has happened to a graph and its model since they were made.
type Drift struct {
	// Trained is how many rows they were made from.
	Trained int `json:"trained"`
	// Added is the rows that have come since. HighErrorRows is how many of those lay far from every key.
	Added         int `json:"added"`
	HighErrorRows int `json:"misfits"`
	// Uncalibrated is how much has changed since the last calibration, in rows.
	Uncalibrated int `json:"uncalibrated"`
}

// Walk is what a search needs to avoid a scan. All of it is zero without a Model.
type Walk struct {
	Model   *Model
	Vectors space.Vectors
	Graph   graph.Graph
	Lists   rvq.Lists
	// Sketches are those of one file's nodes. A file need not have any.
	Sketches []byte
}

// Data is a snapshot in memory. Its Meta is that of its last file, except that Rows and Deletes count
// those of all the files, whether or not they are gone.
type Data struct {
	Meta
	Walk
	// Stored is empty during a build, which has the rows in a table.
	Stored

	// Gone and GoneDeletes are the rows and deletions that a later file has replaced. No edge leads to a node
	// that is gone, unless it has a duplicate that is not. They are nil without a delta.
	Gone, GoneDeletes bitset.Set
	// Bare is the rows without a vector, as a snapshot of their own. Join sets it.
	Bare *Data
	// Live counts the rows that are not gone.
	Live int

	// The lists hold the nodes that edges lead to, Nodes of them. Without a delta, a node's place in the lists
	// is its number. With one, listed has the node at each place, and places the reverse.
	Nodes  int
	listed []uint32
	places func() []uint32

	// Cells has, by first word, the nodes of every file that has sketches. It is empty if none has.
	// Unsketched has the ranges of all other rows.
	Cells      [][]Cell
	Unsketched [][2]uint32

	// Fit and Outlying are set by Join, for a snapshot with a model. Outlying lists the rows that lie outside its projection.
	Fit      func() Fit
	Outlying func() []uint32

	duplicates duplicates
	arena      *spill.Arena // of what Join made
	failure    failure
}

// Derive computes what a walk over one file's rows needs, given the node of each duplicate.
func (d *Data) Derive(duplicateOf []uint32) {
	d.Nodes = d.Rows - len(duplicateOf)
	d.duplicates = newDuplicates(appendDuplicates(nil, uint32(d.Nodes), duplicateOf), d.Rows)
	d.addCells(&d.Walk, 0, d.Rows)
}

// NodeAt returns the node at a place in the lists.
func (d *Data) NodeAt(place uint32) uint32 {
	if d.listed == nil {
		return place
	}
	return d.listed[place]
}

// NodesAt turns places in the lists into their nodes, in place.
func (d *Data) NodesAt(places []uint32) []uint32 {
	if d.listed != nil {
		for i, place := range places {
			places[i] = d.listed[place]
		}
	}
	return places
}

// PlaceOf is the inverse of NodeAt.
func (d *Data) PlaceOf(node uint32) uint32 {
	if d.listed == nil {
		return node
	}
	return d.places()[node]
}

// IsGone reports whether a later file has replaced a row.
func (d *Data) IsGone(row uint32) bool { return d.Gone != nil && d.Gone.Has(row) }

// IsLinked reports whether a row is a node that edges lead to.
func (d *Data) IsLinked(row uint32) bool {
	return len(d.Duplicates(row)) > 0 || !d.IsGone(row) && d.NodeOf(row) == row
}

// WalkBytes returns the size of what walks and scans touch.
func (d *Data) WalkBytes() int64 {
	if d.Model == nil {
		return 0
	}
	n := len(d.Vectors.Data) + 4*len(d.Graph.Edges) + d.Lists.Bytes() + 4*len(d.listed) + len(d.Model.Bytes)
	for _, f := range d.Files {
		n += len(f.Sketches)
	}
	return int64(n)
}

// Describe says, for people, how the snapshot is searched.
func (d *Data) Describe() string {
	kind := d.Files[0].Kind
	if d.Model == nil {
		return fmt.Sprintf("scan of %v originals", kind)
	}
	e, walk := &d.Model.Encoder, "8-bit codes"
	if e.Float {
		walk = "float32"
	} else if e.Nibbles {
		walk = "4-bit codes"
	}
	if e.Projection != nil {
		walk += fmt.Sprintf(" of a %d-wide projection", e.Width)
	}
	return fmt.Sprintf("%s, degree %d, RVQ %v, %v originals", walk, d.Degree, d.Model.Codebook.Sizes, kind)
}
