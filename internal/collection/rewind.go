package collection

import (
	"context"
	"fmt"
	"maps"
	"slices"
)

// notInLog is the Start of an incarnation whose first rows came from its predecessor. It lies before every Trimmed,
// so no program, of this release or an earlier one, takes the log alone for the whole collection.
const notInLog = -1

// Inherited reports whether the collection began with rows that are not from its own log.
func (c *Catalog) Inherited() bool { return c.Start.At(0).Offset == notInLog }

// Rewound returns the stops of the partitions in which Kafka has lost messages that the log has.
func (c *Catalog) Rewound() []Stop {
	return slices.DeleteFunc(slices.Clone(c.Stops), func(s Stop) bool { return !s.Rewound })
}

// PublishRewound is Publish for a draft that has staged every shard whole, while the given partitions were stopped.
// It replaces the collection by a new incarnation, which has the draft as its one version and reads those partitions
// on from their Resume. Segments are named by offset, so the old log could not hold Kafka's new messages.
//
// The new ID is the name of the draft's claim, which is what keeps clean-up from its files until the swap.
// After the swap, the files of the old ID are garbage. Check is called before it, with the place that ingest will
// go on from.
func (d *Draft) PublishRewound(ctx context.Context, rewound []Stop, check func(ends Positions) error) error {
	// A builder that knows only format 1 would not spare the new files. This makes it refuse the catalog.
	_, err := d.c.update(ctx, func(cat *Catalog) error {
		if !cat.format1 {
			return errUnchanged
		}
		cat.format1 = false
		return nil
	})
	if err != nil {
		return err
	}
	id, err := d.ensureClaim(ctx)
	if err != nil {
		return err
	}
	old := d.c.Catalog()
	next, from, err := d.successor(old, id, rewound)
	if err != nil {
		return err
	}
	for i := range d.parts {
		if err := d.upload(ctx, next, &d.parts[i]); err != nil {
			return err
		}
	}
	if err := d.c.writeManifest(ctx, next, &next.Versions[0], id); err != nil {
		return err
	}
	ends, err := d.c.copyLog(ctx, d.cache, old, next, from, rewound)
	if err == nil {
		err = check(ends)
	}
	if err != nil {
		return err
	}
	_, err = d.c.update(ctx, func(cat *Catalog) error {
		if cat.claim(id) == nil || !slices.EqualFunc(cat.Rewound(), old.Rewound(), sameRewind) {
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

// successor returns the catalog of the new incarnation, and the place in the old log that all its parts cover.
func (d *Draft) successor(old *Catalog, id string, rewound []Stop) (_ *Catalog, from Positions, _ error) {
	if len(d.parts) != old.Shards || !slices.EqualFunc(d.base.Rewound(), old.Rewound(), sameRewind) {
		return nil, nil, ErrSuperseded
	}
	from = d.parts[0].Covers
	for _, p := range d.parts {
		from = earliest(from, p.Covers)
	}
	// Numbers go on from the old ones. This is never 1, since the log before a version 1 is kept, and verified.
	v := Version{Number: 2, Created: d.c.now()}
	if n := len(old.Versions); n > 0 {
		v.Number = old.Versions[n-1].Number + 1
	}
	for i := range d.parts {
		d.parts[i].Build = id
		p := d.parts[i].Part
		p.Covers = resumed(p.Covers, rewound)
		v.Parts = append(v.Parts, p)
	}
	next := &Catalog{
		Settings: old.Settings, ID: id, Created: v.Created, Versions: []Version{v}, Serving: v.Number,
		Start: slices.Repeat(Positions{{Offset: notInLog}}, old.LogPartitions()), Optional: maps.Clone(old.Optional),
		Trimmed: latest(resumed(from, rewound), make(Positions, old.LogPartitions())),
	}
	delete(next.Optional, idleMember)
	delete(next.Optional, topicIDMember)
	return next, from, nil
}

// resumed returns a place with each rewound partition moved to its Resume. The stamp there is raised, so that every
// new message wins over every stored one of the partition, whatever their offsets and timestamps.
func resumed(place Positions, rewound []Stop) Positions {
	for _, stop := range rewound {
		place = latest(place, make(Positions, stop.Partition+1)) // a copy
		pos := &place[stop.Partition]
		pos.Offset, pos.Stamp, pos.Epoch = stop.Resume, pos.Stamp+1, 0
	}
	return place
}

// copyPasses is how often copyLog reads on. Each pass has only what arrived during the one before.
const copyPasses = 3

// copyLog gives the new incarnation what ingest has stored since the parts were loaded, so that searches do not go
// back by the length of a build. Ingest reads anything later from Kafka again. It returns the ends of the new log.
func (c *Collection) copyLog(ctx context.Context, cache *Cache, old, next *Catalog, from Positions, rewound []Stop) (Positions, error) {
	at := latest(from, make(Positions, old.LogPartitions()))
	copySegment := func(s *segment) error {
		p := int(s.Partition)
		if slices.ContainsFunc(rewound, func(stop Stop) bool { return stop.Partition == p }) {
			return fmt.Errorf("partition %d has not stopped: %w", p, ErrSuperseded)
		}
		data, err := next.encodeSegment(s.segmentHead, []*Batch{old.batchOf(s)})
		if err != nil {
			return err
		}
		at[p] = s.End
		return c.create(ctx, next.segmentKey(p, s.First), data)
	}
	for range copyPasses {
		if err := c.walkAll(ctx, cache, old, slices.Clone(at), 0, nil, copySegment); err != nil {
			return nil, err
		}
	}
	return resumed(at, rewound), nil
}
