// Package repair mends a collection while its workers run.
//
// It works in rounds. Each surveys the store, plans from that alone, and carries the plan out, until a survey
// finds nothing to do. Every step either puts back what a key always held, or is one compare-and-swap of the
// catalog. So a repair that is killed, or loses a race, leaves a state that the next round can start from.
package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/registry"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

// Config says what to repair, and from where.
type Config struct {
	Store objectstore.Store
	Name  string
	// Kafka is called only if something is needed from it.
	Kafka func() (*stream.Client, error)
	// Registry is the one that ingest has, if any.
	Registry *registry.Registry
	// Copies are cache directories that may have parts which the store has lost. They are only read.
	Copies []string
	// Build has the settings of any build. Its Cache is required, and must not be one of Copies.
	Build builder.Options
	// Readers, if set, returns where the query workers stand in the log.
	Readers func(context.Context) []protocol.Offsets
	DryRun  bool
}

// Report is what a repair did, or in a dry run would do.
type Report struct {
	Steps []Step `json:"steps"`
	// Missing says what cannot be had from anywhere. It is empty if the collection is, or would be, sound.
	Missing []string `json:"missing"`
}

// Step is one change to the store.
type Step struct {
	Action string `json:"action"`
	// Key is the object that is put back, if there is one.
	Key         string `json:"key,omitempty"`
	Description string `json:"description"`

	do func(context.Context) error
}

// The actions of steps.
const (
	actionRestore = "restore" // a part's file or a model
	actionRefill  = "refill"  // segments
	actionRebuild = "rebuild" // shards
	actionResume  = "resume"  // rewound partitions
	actionReissue = "reissue" // the serving version, which retires the broken ones
)

// maxRounds is far more than a repair needs, which is one round, one to check it, and one for each race that it loses.
const maxRounds = 8

// Run repairs a collection. With an error, the report has the steps that were completed.
func Run(ctx context.Context, cfg Config) (*Report, error) {
	if cfg.Build.Progress == nil {
		cfg.Build.Progress = func(string, float64) {}
	}
	report := &Report{Steps: []Step{}, Missing: []string{}}
	var lostRace error
	for range maxRounds {
		// By name, since a step may have replaced the incarnation.
		c, err := collection.Open(ctx, cfg.Store, cfg.Name)
		if errors.Is(err, collection.ErrNotFound) {
			err = cmp.Or(collection.CheckCatalogPresent(ctx, cfg.Store, cfg.Name), err)
		}
		if errors.Is(err, index.ErrCorrupt) {
			report.Missing = append(report.Missing, fmt.Sprintf("%v. %s", err, catalogAdvice))
			return report, nil
		} else if err != nil {
			return report, err
		}
		r := &round{Config: cfg, c: c, mended: len(report.Steps) > 0 && !report.finished()}
		err = r.plan(ctx)
		if err == nil && (cfg.DryRun || len(r.steps) == 0) {
			report.Steps, report.Missing = append(report.Steps, r.steps...), append(report.Missing, r.missing...)
			return report, nil
		}
		if err == nil {
			err = c.Upgrade(ctx)
		}
		for i := 0; err == nil && i < len(r.steps); i++ {
			if err = r.steps[i].do(ctx); err == nil {
				report.Steps = append(report.Steps, r.steps[i])
			}
		}
		if err != nil && !overtaken(err) {
			return report, err
		}
		lostRace = err
	}
	return report, errors.Join(errors.New("the collection keeps changing under the repair: run it again"), lostRace)
}

const catalogAdvice = "Only the catalog has the settings, and says which files were published and whether the collection was dropped, " +
	"so it cannot be made again. Restore that object from a backup or from the bucket's versions, and run the repair again. " +
	"Do not create the collection anew, since clean-up would then delete its files"

// finished reports whether the last step gave the workers a new version to load.
func (r *Report) finished() bool {
	return !slices.Contains([]string{actionRestore, actionRefill}, r.Steps[len(r.Steps)-1].Action)
}

// overtaken reports whether an error means that the survey is out of date.
func overtaken(err error) bool {
	kinds := []error{collection.ErrSuperseded, collection.ErrCleaned, collection.ErrNoVersion, collection.ErrNotFound}
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}
