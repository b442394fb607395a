package build

import (
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/kernels"
)

// This file decides how much of a snapshot an update makes anew.

const (
	// The graph and the model are remade once turnover times the rows that they were made from have been added,
	// or the rows are down to one in shrunkTo of those. By then the lists are the wrong size for the rows.
	turnover = 2
	shrunkTo = 4
	// They are also remade when one live row in so many has a high error. Keys only start a walk, so they may fit
	// badly for long. But under a projection, such rows may lie along directions that the codes have dropped.
	rowsPerHighError, rowsPerProjectedHighError = 3, 20
	// Every search measures the rows that lie outside the range of the codes. It may be this many, and one more for
	// every rowsPerClipped, which costs it a few percent.
	alwaysClipped, rowsPerClipped = 16, 4000
	// Calibration scans the snapshot for every trial query, so it is repeated only when the rows added and removed are
	// one in rowsPerUncalibrated. A high-error row counts highErrorWeight times: it shows that the data is changing.
	rowsPerUncalibrated = 2
	highErrorWeight     = 3
)

// needsFullBuild reports whether the counts alone call for a full build, given how many nodes stay and how many
// rows there will be.
func (u *update) needsFullBuild(drift snapshot.Drift, nodes, live int) bool {
	added := len(u.order)
	return nodes < minNodes ||
		// Linking in a row, or replacing the edges to one, costs about what a row of a full build does.
		added+u.old.Nodes-nodes >= live*2/3 ||
		drift.Added >= turnover*drift.Trained || live*shrunkTo <= drift.Trained ||
		u.old.Rows+u.old.Deletes+u.table.Len() > simd.MaxRows ||
		u.old.Model.Encoder.Geometry == kernels.Dot && u.old.Degree < 2*dotEdges
}

// modelFits adds the new high-error rows to drift and the clipped ones to u.clipped, and reports whether the model is still good enough.
func (u *update) modelFits(rows []encoded, drift *snapshot.Drift, live int) bool {
	model := u.old.Model
	for _, row := range rows {
		if row.unrankable {
			return false
		}
		if row.clipped {
			u.clipped = append(u.clipped, u.order[row.row])
		}
		if row.error > model.MaxKeyError {
			drift.HighErrorRows++
			drift.Uncalibrated += highErrorWeight - 1
		}
	}
	perHighError := rowsPerHighError
	if model.Encoder.Projection != nil {
		perHighError = rowsPerProjectedHighError
	}
	return drift.HighErrorRows*perHighError <= live && len(u.clipped) <= alwaysClipped+live/rowsPerClipped
}

// needsCalibration is also true of a snapshot that was calibrated by beam.
func (u *update) needsCalibration() bool {
	return u.data.Drift.Uncalibrated*rowsPerUncalibrated >= u.data.Live || !u.data.Calibration.HasReach()
}

const (
	// maxDeltas bounds the files that a filter is planned for and an id is sought in. With fewer, merges would
	// write each row more often.
	maxDeltas = 8
	// Everything is merged into one file when one stored row in rowsPerGone is gone, since scans still read those,
	// or when the deltas hold one row in rowsPerDelta, since each version copies their codes.
	rowsPerGone  = 3
	rowsPerDelta = 2
)

// filesToKeep returns how many of the old snapshot's files stay. The others are merged into the new one.
func (u *update) filesToKeep() int {
	d, files := &u.data, u.old.Files
	gone := d.Rows - d.Live + d.Deletes - len(u.staying.Deletes) + u.old.Bare.Rows - len(u.staying.BareRows)
	// A row that only got new fields counts half, since its node and its original are still in use.
	borrowed := len(u.sameVector)
	for _, f := range files {
		borrowed += f.Borrowed
	}
	switch {
	// Forgetting deletions is also when the last of their rows must leave the files.
	case u.opts.ForgetDeletesBefore != 0 && gone+d.Deletes+len(u.newDeletions) > 0,
		(gone-borrowed/2)*rowsPerGone >= d.Rows+d.Deletes+u.old.Bare.Rows, (d.Rows-files[0].Rows-borrowed/2)*rowsPerDelta >= d.Rows:
		return 0
	case len(files) <= maxDeltas:
		return len(files)
	}
	// As in Bigtable, merging goes back until each delta is larger than all the later ones together.
	size := func(f *snapshot.File) int { return f.Rows + f.Deletes + f.BareRows }
	kept, later := len(files)-1, size(d.Files[len(files)])+len(u.newDeletions)+len(u.newBare)
	for i := len(files) - 1; i > 0; i-- {
		if size(files[i]) <= later {
			kept = i
		}
		later += size(files[i])
	}
	return kept
}
