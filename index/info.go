package index

import "github.com/cairn-search/cairn/internal/engine/snapshot"

// Info describes a snapshot.
type Info struct {
	Schema
	Rows int `json:"rows"`
	// Deletes counts the deletions that are remembered, so that late older writes lose to them.
	Deletes int   `json:"deletes"`
	Bytes   int64 `json:"bytes"`
	// WalkBytes is the part that walks and scans touch: codes, sketches, graph, lists and model.
	WalkBytes int64 `json:"walk_bytes"`
	// Encoding says, for people, what the walk reads and how originals are kept.
	Encoding string `json:"encoding"`
	// Calibration is empty for a snapshot that is always scanned.
	Calibration []Calibration `json:"calibration,omitempty"`
}

// Calibration is the beam that a query like the rows comes to, for a k and a recall. Beam 0 means a scan.
type Calibration struct {
	K      int     `json:"k"`
	Recall float64 `json:"recall"`
	Beam   int     `json:"beam"`
}

// Stats counts what an Index holds.
type Stats struct {
	Rows              int   // live rows, in the snapshot and the tail
	RowsWithoutVector int   // among them
	TailRows          int   // live rows that are newer than the snapshot
	TailDeletes       int   // ids deleted since the snapshot
	Replaced          int   // snapshot rows that were since replaced or deleted
	HighErrorRows     int   // tail rows that the model fits badly, which every search scans
	UnappliedPatches  int64 // ever: they found no row of their partition, or would have made it too large
	Doubts            DoubtCounts
}

func describe(d *snapshot.Data) Info {
	info := Info{Schema: Schema{d.Dim, Metric(d.Metric)}, Rows: d.Live + d.Bare.Live, Deletes: d.Deletes - d.GoneDeletes.Count(),
		WalkBytes: d.WalkBytes(), Encoding: d.Describe()}
	for _, f := range d.Files {
		info.Bytes += int64(len(f.Bytes))
	}
	for _, curve := range d.Calibration {
		for _, recall := range []float64{0.8, 0.9, 0.95, 0.99} {
			info.Calibration = append(info.Calibration, Calibration{curve.K, recall, d.Calibration.Beam(curve.K, recall)})
		}
	}
	return info
}
