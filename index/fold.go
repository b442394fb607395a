package index

import (
	"time"

	"github.com/cairn-search/cairn/internal/engine/fields"
)

// outcome starts as a write, and folding turns it into the Put or Delete that the id is left with.
type outcome struct {
	Row
	encoded []byte // its fields
}

// fold takes in the id's winning write, if it has one, and reports whether anything changes. The caller holds x.writing.
func (x *Index) fold(o *outcome, old write, known bool) bool {
	samePartition := known && old.version.Partition == o.Version.Partition
	if samePartition && o.Version.Compare(old.last()) < 0 || truncates(Version(x.history.Truncated), o.Version) {
		return false // it is a replay, or has been overtaken
	}
	switch o.Kind {
	case Patch:
		return x.foldPatch(o, old, known, samePartition)
	case ConditionalDelete:
		return x.foldConditionalDelete(o, old, known, samePartition)
	}
	// Two deletes come to the same in either order.
	unordered := known && !samePartition && (o.Kind != Delete || !old.deleted)
	if known && o.Version.Compare(old.version) < 0 {
		return unordered && x.restate(o, old, old.doubts|Unordered)
	}
	if o.Kind == Update {
		x.foldUpdate(o, old, samePartition && !old.deleted)
	}
	// Writing the id again must be able to end the doubt, though that write may come in yet another partition.
	cured := old.doubts&Unordered != 0 && o.Version.Stamp-old.last().Stamp > ClockSlack.Milliseconds()
	if unordered && !cured || tiesWith(Version(x.history.Truncated), o.Version) {
		o.Doubts |= Unordered
	}
	return true
}

// ClockSlack is more than the clocks of machines that keep time differ by.
const ClockSlack = time.Minute

// restate makes the outcome the old write with other doubts, and reports whether that is a change.
func (x *Index) restate(o *outcome, old write, doubts Doubts) bool {
	if doubts == old.doubts {
		return false
	}
	o.Row = x.view.Load().wholeRow(o.ID, old)
	o.Doubts = doubts
	return o.setFields(o.Fields)
}

// setFields reports false if the fields are more than a row can hold.
func (o *outcome) setFields(f map[string]any) bool {
	var err error
	o.encoded, err = fields.Append(nil, f)
	return err == nil && len(o.encoded) <= MaxFieldBytes
}

func (x *Index) foldPatch(o *outcome, old write, known, samePartition bool) bool {
	patch, live := o.Row, known && !old.deleted
	if live && samePartition {
		o.Row = x.view.Load().wholeRow(o.ID, old)
		o.Patched = patch.Version
		if patch.Vector != nil {
			o.Vector, o.NoVector, o.Key = patch.Vector, false, patch.Key
		}
		flat, _ := fields.Flatten(patch.Fields) // encodeRow has done that
		if o.setFields(fields.Patch(o.Fields, flat)) {
			return true
		}
	}
	if last, counted := x.lastUnapplied[patch.Version.Partition]; !counted || patch.Version.Compare(last) > 0 {
		x.lastUnapplied[patch.Version.Partition] = patch.Version
		x.history.UnappliedPatches++
	}
	return live && !samePartition && x.restate(o, old, old.doubts|Unordered)
}

func (x *Index) foldConditionalDelete(o *outcome, old write, known, samePartition bool) bool {
	// A row with an offset past the delete's own is from before a repair took the offsets back.
	written := old.last().Offset
	switch {
	case !known || samePartition && o.Before <= written && written <= o.Version.Offset:
		return false
	case old.deleted: // which is what was asked for, in whatever order it came about
		return x.restate(o, old, old.doubts&^Unordered)
	}
	o.Row = Row{Kind: Delete, ID: o.ID, Version: old.version, Patched: o.Version}
	return samePartition
}

// foldUpdate fills in what an update leaves out. Inherits says that old is a row to take it from.
func (x *Index) foldUpdate(o *outcome, old write, inherits bool) {
	before := Row{NoVector: true, Doubts: Incomplete}
	if inherits {
		before = x.view.Load().wholeRow(o.ID, old)
	}
	flat, _ := fields.Flatten(o.Fields) // encodeRow has done that
	filled, lacking, unsure := fields.Fill(before.Fields, flat)
	possible := o.Doubts
	if o.Vector == nil && !o.NoVector {
		o.Vector, o.NoVector = before.Vector, before.NoVector
		lacking, unsure = lacking || o.NoVector, unsure || !o.NoVector && possible&UnsureNull != 0
	}
	o.Kind, o.Doubts = Put, 0
	// An update that may be an insert cannot tell that it lacks a value, but does not mend a row that did.
	if lacking && (inherits || possible&Incomplete != 0) {
		o.Doubts = before.Doubts & Incomplete
	}
	if unsure {
		o.Doubts |= UnsureNull
	}
	if !o.setFields(filled) {
		o.Row = Row{Kind: Delete, ID: o.ID, Version: o.Version, Doubts: Withheld}
	}
}
