package collection

import (
	"context"
	"maps"
	"slices"
)

// notInLog is the Start of an incarnation whose first rows came from its predecessor. It lies before every Trimmed,
// so no reader takes the log alone for the whole collection.
const notInLog = -1

// Inherited reports whether the collection began with rows that are not from its own log.
func (c *Catalog) Inherited() bool { return c.Start.At(0).Offset == notInLog }

// PublishSuccessor is Publish for a draft that has staged every shard whole. It replaces the collection by a new
// incarnation, which has the draft as its one version and a log of its own. That is the only way to use offsets
// again, since they name the segments.
//
// Move turns a place in the old log into one in the new. FillLog is called before the swap, to write the new log's
// first segments from the place in the old one that all the parts cover. The error is ErrSuperseded if the rewound
// partitions have changed since the draft began.
//
// The new ID is the name of the draft's claim, which is what keeps clean-up from its files until the swap.
// After the swap, the files of the old ID are garbage.
func (d *Draft) PublishSuccessor(ctx context.Context, move func(Positions) Positions, fillLog func(next *Catalog, from Positions) error) error {
	id, err := d.ensureClaim(ctx)
	if err != nil {
		return err
	}
	old := d.c.Catalog()
	if len(d.parts) != old.Shards {
		return ErrSuperseded
	}
	next := &Catalog{
		Settings: old.Settings, ID: id, Created: d.c.now(), Optional: maps.Clone(old.Optional),
		Start: slices.Repeat(Positions{{Offset: notInLog}}, old.LogPartitions()),
	}
	delete(next.Optional, idleMember)
	delete(next.Optional, topicIDMember)
	// Numbers go on from the old ones. This is never 1, since the log before a version 1 is kept, and verified.
	v, from := Version{Number: max(old.newest(), 1) + 1, Created: next.Created}, d.parts[0].Covers
	for i := range d.parts {
		if err := d.upload(ctx, next, id, &d.parts[i]); err != nil {
			return err
		}
		p := d.parts[i].Part
		from, p.Covers = earliest(from, p.Covers), move(p.Covers)
		v.Parts = append(v.Parts, p)
	}
	if err := d.c.writeManifest(ctx, next, &v, id); err != nil {
		return err
	}
	next.Versions, next.Serving, next.Trimmed = []Version{v}, v.Number, move(from).Widened(old.LogPartitions())
	if err := fillLog(next, from); err != nil {
		return err
	}
	_, err = d.c.update(ctx, func(cat *Catalog) error {
		if cat.claim(id) == nil || !slices.EqualFunc(cat.Rewound(), d.base.Rewound(), sameRewind) {
			return ErrSuperseded
		}
		if !from.Covers(cat.Trimmed) {
			return ErrCleaned
		}
		next.Revision, next.Changes = cat.Revision, cat.Changes
		*cat = *next
		return nil
	})
	return err
}

func sameRewind(a, b Stop) bool {
	return a.Partition == b.Partition && a.Offset == b.Offset && a.Resume == b.Resume
}
