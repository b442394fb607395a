package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/objectstore"
)

// planResume lets ingest go on in the partitions that Kafka has lost messages of, and keeps what was stored.
func (r *round) planResume(ctx context.Context) error {
	rewound, err := r.findRewinds(ctx)
	if err != nil {
		return err
	}
	var places []string
	for _, stop := range rewound {
		places = append(places, fmt.Sprintf("partition %d from offset %d", stop.Partition, stop.Resume))
	}
	description := fmt.Sprintf("build %s, and make that the one version of a new incarnation, which reads %s",
		r.describeSources(r.cat.AllShards()), strings.Join(places, ", "))
	r.add(actionResume, "", description, func(ctx context.Context) error {
		return r.rebuild(ctx, r.cat.AllShards(), func(ctx context.Context, draft *collection.Draft) error {
			return draft.PublishSuccessor(ctx, rewound.resumed, func(next *collection.Catalog, from collection.Positions) error {
				return r.copyLog(ctx, next, from, rewound)
			})
		})
	})
	return nil
}

// rewinds are the stops of the partitions that are read again.
type rewinds []collection.Stop

func (r rewinds) has(partition int) bool {
	return slices.ContainsFunc(r, func(stop collection.Stop) bool { return stop.Partition == partition })
}

// resumed returns a place with each rewound partition moved to its Resume. The stamp there is raised, so that every
// new message wins over every stored one of the partition, whatever their offsets and timestamps.
func (r rewinds) resumed(place collection.Positions) collection.Positions {
	for _, stop := range r {
		place = place.Widened(stop.Partition + 1) // a copy
		pos := &place[stop.Partition]
		pos.Offset, pos.Stamp, pos.Ahead, pos.Epoch = stop.Resume, pos.Stamp+1, 0, 0
	}
	return place
}

// findRewinds returns the partitions to read again, with where from. Ingest does not look at a partition once it has
// stopped, so the topic may have been re-created since. All of the new one must then be read.
func (r *round) findRewinds(ctx context.Context) (rewinds, error) {
	kafka, err := r.Kafka()
	if err != nil {
		return nil, err
	}
	topic, err := kafka.Inspect(ctx, r.cat.Topic)
	if err != nil {
		return nil, err
	}
	if known := r.cat.TopicID(); known != "" && topic.ID != "" && topic.ID != known {
		if !topic.Confirmed {
			return nil, fmt.Errorf("one broker says that topic %s was re-created, and no other answers", r.cat.Topic)
		}
		all := make([]collection.Stop, r.cat.LogPartitions())
		for p := range all {
			all[p].Partition = p
		}
		return all, nil
	}
	rewound := r.cat.Rewound()
	for i, stop := range rewound {
		if !stop.LacksResume() {
			continue
		}
		span, err := r.held(ctx, stop.Partition)
		if err == nil {
			rewound[i].Resume, err = ingest.ResumeByTime(ctx, kafka, r.c, stop.Partition, min(stop.Offset, span.End))
		}
		if err != nil && !isNotInKafka(err) {
			return nil, err
		}
	}
	return rewound, nil
}

// copyPasses is how often copyLog reads on. Each pass has only what arrived during the one before.
const copyPasses = 3

// copyLog gives the new incarnation what ingest has stored since the parts were loaded, so that searches do not go
// back by the length of a build.
func (r *round) copyLog(ctx context.Context, next *collection.Catalog, from collection.Positions, rewound rewinds) error {
	old := r.c.Catalog()
	at := from.Widened(old.LogPartitions())
	copySegment := func(s *segment.Segment) error {
		if rewound.has(s.Partition) {
			return fmt.Errorf("partition %d has not stopped: %w", s.Partition, collection.ErrSuperseded)
		}
		at[s.Partition] = s.End
		data, err := s.Encode(s.End, &s.Batch)
		if err == nil {
			err = r.Store.Create(ctx, next.Segment(s.Partition, s.First).Key, data)
		}
		if errors.Is(err, objectstore.ErrExists) { // from an earlier try
			return nil
		}
		return err
	}
	for range copyPasses {
		if err := r.c.NewLogReader(r.Build.Cache, old, nil).WalkAll(ctx, slices.Clone(at), copySegment); err != nil {
			return err
		}
	}
	return r.checkUncopied(ctx, at, rewound)
}

// checkUncopied makes sure that the partitions which are still running lose nothing to the new incarnation. What
// ingest has stored after the copy is deleted with the old one, so Kafka must still have it.
func (r *round) checkUncopied(ctx context.Context, copied collection.Positions, rewound rewinds) error {
	stored, err := r.c.Ends(ctx)
	for p := 0; err == nil && p < len(stored); p++ {
		if from := copied.At(p).Offset; from < stored[p].Offset && !rewound.has(p) {
			_, err = r.replayer(ctx, p, from, stored[p].Offset)
		}
	}
	if isNotInKafka(err) {
		return fmt.Errorf("%w: %w", collection.ErrSuperseded, err)
	}
	return err
}
