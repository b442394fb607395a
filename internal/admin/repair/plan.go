package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/cairn-search/cairn/internal/admin/survey"
	"github.com/cairn-search/cairn/internal/collection"
)

// round is one survey, and the plan that follows from it.
type round struct {
	Config
	c   *collection.Collection
	cat *collection.Catalog
	// mended says that files have been put back, and the workers have not been given a new version since.
	mended bool

	// lost is what stays lost after the steps so far, and why has the reason for each key.
	lost    survey.Damage
	why     map[string]string
	steps   []Step
	missing []string
}

func (r *round) plan(ctx context.Context) error {
	found, err := survey.Run(ctx, r.c, r.Build.Cache, r.Build.Progress)
	if err != nil {
		return err
	} else if len(found.Unmendable) > 0 {
		return errors.Join(found.Unmendable...)
	}
	r.cat, r.why = found.Catalog, map[string]string{}
	r.planFiles(found.Files)
	if err := r.planHoles(ctx, found.Holes); err != nil {
		return err
	}
	r.mended = r.mended || len(r.steps) > 0
	whole, err := r.checkSources(ctx)
	if err != nil {
		return err
	}
	if whole {
		err = r.planVersion(ctx)
	}
	for _, stop := range r.cat.Stops {
		if !stop.Rewound || !whole {
			r.missing = append(r.missing, fmt.Sprintf("partition %d stays stopped: %s", stop.Partition, stop.Reason))
		}
	}
	return err
}

func (r *round) add(action, key, description string, do func(context.Context) error) {
	r.steps = append(r.steps, Step{Action: action, Key: key, Description: description, do: do})
}

// planHoles fills the holes that Kafka still has the messages of.
func (r *round) planHoles(ctx context.Context, holes []*survey.Hole) error {
	// The log that waits for clean-up matters only to a shard that has no part left.
	needsAll := slices.ContainsFunc(r.cat.AllShards(), func(shard int) bool {
		version, _ := r.lost.Source(r.cat, shard)
		return version == 0
	})
	for _, h := range holes {
		if h.Before(r.cat.Floor()) && !needsAll {
			continue
		}
		f, err := r.newFiller(ctx, h)
		if isNotInKafka(err) {
			r.lost.Holes, r.why[h.Key] = append(r.lost.Holes, h), err.Error()
			continue
		} else if err != nil {
			return err
		}
		r.add(actionRefill, h.Key, fmt.Sprintf("write %v from Kafka again, as %s", h, h.Key), f.fill)
	}
	return nil
}

// checkSources reports whether every shard's rows can be had. If not, it says what is missing.
func (r *round) checkSources(ctx context.Context) (bool, error) {
	stranded := slices.DeleteFunc(r.cat.AllShards(), func(shard int) bool {
		_, ok := r.lost.Source(r.cat, shard)
		return ok
	})
	if len(stranded) == 0 {
		return true, nil
	}
	why := "no retained version has them, and the log has holes"
	if len(r.lost.Holes) == 0 {
		err := r.replayTrimmed(ctx, nil)
		if !isNotInKafka(err) {
			return err == nil, err
		}
		why = "no retained version has them, the start of the log is cleaned up, and " + err.Error()
	}
	r.missing = append(r.missing, r.cat.BadManifests()...)
	for _, f := range r.lost.Files {
		r.missing = append(r.missing, fmt.Sprintf("%s is damaged or missing, and %s", f.Key, r.why[f.Key]))
	}
	for _, h := range r.lost.Holes {
		r.missing = append(r.missing, fmt.Sprintf("%s is damaged or missing, and with it %v: %s", h.Key, h, r.why[h.Key]))
	}
	r.missing = append(r.missing, fmt.Sprintf("some rows of %s cannot be had: %s. Restore the objects above from a backup", list("shard", stranded), why))
	return false, nil
}

// planVersion plans the one change of the catalog, or the two, that leave only sound versions.
func (r *round) planVersion(ctx context.Context) error {
	if len(r.cat.Rewound()) > 0 {
		return r.planResume(ctx)
	}
	rebuilt := slices.DeleteFunc(r.cat.AllShards(), func(shard int) bool {
		// Without a version there is none to reissue, so it takes a build to make a worker load at once.
		return r.lost.CanLoad(r.cat, r.cat.Serving, shard) && (r.cat.Serving != 0 || !r.mended)
	})
	if len(rebuilt) > 0 {
		r.add(actionRebuild, "", "build "+r.describeSources(rebuilt), func(ctx context.Context) error { return r.rebuild(ctx, rebuilt, nil) })
	}
	var broken []int64
	for _, v := range r.cat.Versions {
		if r.lost.BreaksVersion(r.cat, v.Number) {
			broken = append(broken, v.Number)
		}
	}
	// The whole log counts as needed until there is a second version.
	holeInNeededLog := slices.ContainsFunc(r.lost.Holes, func(h *survey.Hole) bool { return !h.Before(r.cat.Floor()) })
	reissue := func(ctx context.Context) error { return r.c.Reissue(ctx, r.lost.BreaksVersion) }
	switch {
	case len(broken) > 0:
		r.add(actionReissue, "", fmt.Sprintf("retire %s, which cannot be mended", list("version", broken)), reissue)
	case len(rebuilt) == 0 && (r.mended || holeInNeededLog):
		r.add(actionReissue, "", fmt.Sprintf("serve version %d under a new number, so that the query workers load it again", r.cat.Serving), reissue)
	}
	return nil
}

// list names some numbered things, as in "shards 0, 2".
func list[N int | int64](noun string, numbers []N) string {
	words := make([]string, len(numbers))
	for i, n := range numbers {
		words[i] = fmt.Sprint(n)
	}
	return english.PluralWord(len(numbers), noun, "") + " " + strings.Join(words, ", ")
}
