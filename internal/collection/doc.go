// Package collection is what lies in the object store: each collection's catalog, its log of
// segments and its snapshots. The whole commit protocol is here, and it rests on three rules.
//
//   - The catalog is the only object that changes, and only by compare-and-swap.
//   - A segment is written create-only under its first offset, so its end names the next one. Clean-up
//     raises the catalog's Trimmed before it deletes a segment. A place in the log is therefore confirmed
//     only if a catalog read afterwards has not trimmed the segment that led there.
//     Only a repair replaces one, by another with the same rows.
//   - A build is claimed in the catalog before it uploads a file, and no name is ever used again. A file
//     that was listed, and that a catalog read afterwards does not mention, is garbage for good. So a new
//     part may only share a file that a retained version has when it is published.
//
// Clocks decide when things happen, and never whether they are safe.
//
// Package segment has the bytes of a segment, and package diskcache the local copies of parts.
package collection
