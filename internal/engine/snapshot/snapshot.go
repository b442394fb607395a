// Package snapshot is the immutable part of an index, and its file format.
package snapshot

import (
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/internal/engine/bitset"
	"github.com/cairn-search/cairn/internal/engine/fields"
	"github.com/cairn-search/cairn/internal/engine/graph"
	"github.com/cairn-search/cairn/internal/engine/rvq"
	"github.com/cairn-search/cairn/internal/engine/space"
	"github.com/cairn-search/cairn/kernels"
)

// Meta is a snapshot's "meta" section.
//
// Rows are numbered in three runs. First come the graph's nodes, in the order of their RVQ keys. Then
// come twins: rows that the walk cannot tell from a node, and finds through it. Last come deletions,
// which have only an id and a version.
type Meta struct {
	Dim     int            `json:"dim"`
	Metric  kernels.Metric `json:"metric"`
	Kind    space.Kind     `json:"kind"`
	Rows    int            `json:"rows"` // nodes and twins
	Deletes int            `json:"deletes"`
	Degree  int            `json:"degree,omitempty"`
	// WalkOnOriginals says that the walk's vectors equal the originals, and are stored once.
	WalkOnOriginals bool `json:"walk_on_originals,omitempty"`
	// Spread is how the walk's distance grows with rank around a fairly hard query, as an exponent.
	// It is zero if it could not be measured.
	Spread      float64     `json:"spread,omitempty"`
	Calibration Calibration `json:"calibration,omitempty"`
	// Outliers is nil in a snapshot whose build did not try such queries.
	Outliers *Outliers `json:"outliers,omitempty"`
	// OODDistance is what such a snapshot may have instead: a distance from the nearest first word beyond
	// which a query is out of the rows' distribution.
	OODDistance float64 `json:"familiar,omitempty"`
}

// Data is a snapshot in memory. Without a Model it has no walk, and is always scanned.
type Data struct {
	Meta
	Originals space.Originals
	IDs       IDs
	Versions  []Version
	Fields    *fields.Set

	Model   *Model
	Vectors space.Vectors
	Graph   graph.Graph
	Lists   rvq.Lists
	TwinOf  []uint32 // each twin's node, rising

	// Set by Derive.
	Nodes    int
	Sample   []rvq.KeySet
	hasTwins bitset.Set
}

// Version is a row's place in the log, as it is stored.
type Version struct {
	Stamp, Offset  int64
	Partition, Row int32
}

// Derive computes what a walk needs and a file does not store.
func (d *Data) Derive() {
	d.Nodes = d.Rows - len(d.TwinOf)
	d.Sample = d.Lists.Sample(&d.Model.Codebook)
	if len(d.TwinOf) > 0 {
		d.hasTwins = bitset.New(d.Nodes)
		for _, node := range d.TwinOf {
			d.hasTwins.Add(node)
		}
	}
}

// Twins returns the range of a node's twins.
func (d *Data) Twins(node uint32) (first, end uint32) {
	if d.hasTwins == nil || !d.hasTwins.Has(node) {
		return 0, 0
	}
	low, _ := slices.BinarySearch(d.TwinOf, node)
	high, _ := slices.BinarySearch(d.TwinOf, node+1)
	return uint32(d.Nodes + low), uint32(d.Nodes + high)
}

// NodeOf returns a row's node.
func (d *Data) NodeOf(row uint32) uint32 {
	if int(row) < d.Nodes {
		return row
	}
	return d.TwinOf[int(row)-d.Nodes]
}

// WalkBytes returns the size of what a walk touches.
func (d *Data) WalkBytes() int64 {
	if d.Model == nil {
		return 0
	}
	return int64(len(d.Vectors.Data) + 4*len(d.Graph.Edges) + d.Lists.Bytes() + len(d.Model.Bytes))
}

// Describe says, for people, how the snapshot is searched.
func (d *Data) Describe() string {
	if d.Model == nil {
		return fmt.Sprintf("scan of %v originals", d.Kind)
	}
	walk := "8-bit codes"
	if e := &d.Model.Encoder; e.Float {
		walk = "float32"
	} else if e.Projection != nil {
		walk = fmt.Sprintf("8-bit codes of a %d-wide projection", e.Width)
	}
	return fmt.Sprintf("%s, degree %d, RVQ %v, %v originals", walk, d.Degree, d.Model.Codebook.Sizes, d.Kind)
}
