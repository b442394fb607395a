package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/worker/ingest"
)

// planResume lets ingest go on in the partitions that Kafka has lost messages of, and keeps what was stored.
func (r *round) planResume(ctx context.Context) error {
	rewound, err := r.rewinds(ctx)
	if err != nil {
		return err
	}
	var places []string
	for _, stop := range rewound {
		places = append(places, fmt.Sprintf("partition %d from offset %d", stop.Partition, stop.Resume))
	}
	description := fmt.Sprintf("build %s, and make that the one version of a new incarnation, which reads %s",
		r.describeSources(r.shards()), strings.Join(places, ", "))
	r.add(actionResume, "", description, func(ctx context.Context) error {
		return r.rebuild(ctx, r.shards(), func(ctx context.Context, draft *collection.Draft) error {
			return draft.PublishRewound(ctx, rewound, func(ends collection.Positions) error { return r.checkOthers(ctx, rewound, ends) })
		})
	})
	return nil
}

// rewinds returns the partitions to read again, with where from. Ingest does not look at a partition once it has
// stopped, so the topic may have been re-created since. All of the new one must then be read.
func (r *round) rewinds(ctx context.Context) ([]collection.Stop, error) {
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
	for i := range rewound {
		if strings.HasSuffix(rewound[i].Reason, releasedAdvice) {
			if err := r.findResume(ctx, &rewound[i]); err != nil {
				return nil, err
			}
		}
	}
	return rewound, nil
}

// releasedAdvice ends the reason of a stop from a release that recorded no Resume. Reading that as offset 0 would
// replay old messages over newer ones that Kafka has lost, and so undo their writes and deletes.
const releasedAdvice = "export the collection and create it anew"

// findResume works out what ingest would have recorded.
func (r *round) findResume(ctx context.Context, stop *collection.Stop) error {
	span, err := r.held(ctx, stop.Partition)
	if _, gone := errors.AsType[lacking](err); gone {
		return nil
	} else if err != nil {
		return err
	}
	kafka, err := r.Kafka()
	if err != nil {
		return err
	}
	stop.Resume, err = ingest.ResumeByTime(ctx, kafka, r.c, stop.Partition, min(stop.Offset, span.End))
	return err
}

// checkOthers makes sure that the partitions which are still running lose nothing to the new incarnation. What
// ingest stores after ends is deleted with the old one, so Kafka must still have it.
func (r *round) checkOthers(ctx context.Context, rewound []collection.Stop, ends collection.Positions) error {
	stored, err := r.c.Ends(ctx)
	if err != nil {
		return err
	}
	for partition, end := range stored {
		stopped := slices.ContainsFunc(rewound, func(s collection.Stop) bool { return s.Partition == partition })
		if stopped || end.Offset <= ends.At(partition).Offset {
			continue
		}
		_, err := r.replayer(ctx, partition, ends.At(partition).Offset, end.Offset)
		if _, gone := errors.AsType[lacking](err); gone {
			return fmt.Errorf("%w: %w", collection.ErrSuperseded, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
