package build

import (
	"github.com/cairn-search/cairn/internal/engine/simd"
	"github.com/cairn-search/cairn/internal/engine/snapshot"
	"github.com/cairn-search/cairn/kernels"
)

// This file decides how much of a snapshot an update makes anew.

const (
	// The graph and the model are remade once they have taken this many times the rows that they were made from,
	// or are down to one in shrunkTo of them. By then the lists are the wrong size for the rows.
	turnover = 2
	shrunkTo = 4
	// They are also remade when one live row in so many is a misfit. Keys only start a walk, so they may fit
	// badly for long. But under a projection, such rows may lie along directions that the codes have dropped.
	rowsPerMisfit, rowsPerProjectedMisfit = 3, 20
	// Every search measures the rows that lie outside the range of the codes. It may be this many, and one more for
	// every rowsPerMisplaced, which costs it a few percent.
	alwaysMisplaced, rowsPerMisplaced = 16, 4000
	// Calibration takes about a fifth of a full build, so it is repeated when the rows added and removed are
	// one in rowsPerUncalibrated. A misfit counts misfitWeight times, since it shows that the data is changing.
	rowsPerUncalibrated = 2
	misfitWeight        = 3
)

// outgrown reports whether the counts alone call for a full build, given how many nodes stay and how many
// rows there will be.
func (u *update) outgrown(drift snapshot.Drift, nodes, live int) bool {
	added := len(u.order)
	return nodes < minNodes ||
		// Linking in a row, or mending around one, costs about what a row of a full build does.
		added+u.old.Nodes-nodes >= live*2/3 ||
		drift.Added >= turnover*drift.Trained || live*shrunkTo <= drift.Trained ||
		u.old.Rows+u.old.Deletes+u.table.Len() > simd.MaxRows ||
		u.old.Model.Encoder.Geometry == kernels.Dot && u.old.Degree < 2*dotEdges
}

// fits adds the new rows' misfits to drift and to u.misplaced, and reports whether the model is still good enough.
func (u *update) fits(rows []encoded, drift *snapshot.Drift, live int) bool {
	model := u.old.Model
	for _, row := range rows {
		if row.unheld {
			return false
		}
		if row.clipped {
			u.misplaced = append(u.misplaced, u.order[row.row])
		}
		if row.error > model.MisfitError {
			drift.Misfits++
			drift.Uncalibrated += misfitWeight - 1
		}
	}
	perMisfit := rowsPerMisfit
	if model.Encoder.Projection != nil {
		perMisfit = rowsPerProjectedMisfit
	}
	return drift.Misfits*perMisfit <= live && len(u.misplaced) <= alwaysMisplaced+live/rowsPerMisplaced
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
	gone := d.Rows - d.Live + d.Deletes - len(u.deletions)
	switch {
	// Forgetting deletions is also when the last of their rows must leave the files.
	case u.opts.ForgetDeletesBefore != 0 && gone+d.Deletes+len(u.newDeletions) > 0,
		gone*rowsPerGone >= d.Rows+d.Deletes, (d.Rows-files[0].Rows)*rowsPerDelta >= d.Rows:
		return 0
	case len(files) <= maxDeltas:
		return len(files)
	}
	// As in Bigtable, merging goes back until each delta is larger than all the later ones together.
	size := func(f *snapshot.File) int { return f.Rows + f.Deletes }
	kept, later := len(files)-1, size(d.Files[len(files)])+len(u.newDeletions)
	for i := len(files) - 1; i > 0; i-- {
		if size(files[i]) <= later {
			kept = i
		}
		later += size(files[i])
	}
	return kept
}
