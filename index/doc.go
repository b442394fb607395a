// Package index searches rows by distance.
//
// An [Index] is an immutable [Snapshot], which package build makes of one [File] or several, plus a tail of the rows applied
// since. A search takes seeds from the snapshot's RVQ inverted lists, climbs its neighbour graph,
// probes the tail's lists, and ranks what it finds by distance to the original vectors. An Index with
// no snapshot, or with a small one, scans.
package index
