package builder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"slices"
	"time"

	"github.com/cairn-search/cairn/build"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/retry"
	"github.com/cairn-search/cairn/internal/worker/watch"
)

// Options are the settings of one build. The zero value builds every shard on every core.
type Options struct {
	// Cache holds the parts that are read and written, and should be from Memory. Nil means a temporary directory.
	Cache  *collection.Cache
	Memory Memory
	Shards []int
	// Threads is how many cores the build keeps busy. Zero means all.
	Threads int
	// Force remakes the graph and the model of every shard, changed or not.
	Force bool
	// KeepDeletes is the least time that a delete is remembered. Zero means a week.
	KeepDeletes time.Duration
	// Progress, if set, is told the current stage and the share of the build that is done.
	Progress func(stage string, done float64)
	Logger   *slog.Logger
}

// Result describes the version that is served after a build.
type Result struct {
	Version int64 `json:"version"`
	Rows    int   `json:"rows"`
	// Built is false if the serving version already had every write.
	Built bool `json:"built"`
}

var errRolledBack = errors.New("the collection was rolled back during the build, which was given up")

// Build returns once the serving version has every write that was in the log when it was called. It
// also replaces damaged parts, and ends the pause after a rollback. It does not announce or clean up.
func Build(ctx context.Context, c *collection.Collection, opts Options) (Result, error) {
	if opts.Cache == nil {
		var err error
		if opts.Cache, err = opts.Memory.OpenCache("", 0); err != nil {
			return Result{}, err
		}
		defer opts.Cache.Close()
	}
	ends, err := c.Ends(ctx)
	if err != nil {
		return Result{}, err
	}
	sb, cat := newShardBuild(c, opts), c.Catalog()
	sb.urgent = true
	if _, err := sb.demand(ends); err != nil {
		return Result{}, err
	}
	for _, shard := range sb.Shards {
		if err := cat.CheckShard(shard); err != nil {
			return Result{}, err
		}
		part := cat.ServingPart(shard)
		if part != nil && !opts.Force {
			sb.Progress("checking", 0)
			err := c.VerifyPart(ctx, sb.Cache, cat.Serving, part, map[string]error{})
			if err == nil || errors.Is(err, collection.ErrNoVersion) {
				continue
			} else if !errors.Is(err, index.ErrCorrupt) {
				return Result{}, err
			}
			sb.Logger.Warn("replacing a damaged part", "error", err)
		}
		sb.replace[shard] = part
	}
	return sb.run(ctx)
}

// Remake builds each of opts.Shards whole from the rows that load gives. It is for a repair, which knows better than the
// catalog where the rows are. It forgets no delete, and does not try again if it loses a race. Publish, if not nil,
// commits the draft in its own way.
func Remake(ctx context.Context, c *collection.Collection, opts Options,
	load func(ctx context.Context, shard int) (*collection.Shard, error), publish func(context.Context, *collection.Draft) error,
) error {
	opts.KeepDeletes = math.MaxInt64
	sb := newShardBuild(c, opts)
	sb.urgent, sb.load, sb.publish = true, load, publish
	return sb.attempt(ctx, sb.Shards)
}

// shardBuild brings some shards up to date.
type shardBuild struct {
	Options
	c *collection.Collection
	// urgent makes it build even what another builder is building, and try again if it loses.
	urgent bool
	// replace holds serving parts to rebuild whether or not the log has grown. Nil is "no part".
	replace map[int]*collection.Part
	// load and publish are those of Remake.
	load    func(ctx context.Context, shard int) (*collection.Shard, error)
	publish func(context.Context, *collection.Draft) error
}

func newShardBuild(c *collection.Collection, opts Options) *shardBuild {
	cat := c.Catalog()
	if len(opts.Shards) == 0 {
		opts.Shards = cat.AllShards()
	}
	opts.Shards = slices.Compact(slices.Sorted(slices.Values(opts.Shards)))
	opts.KeepDeletes = cmp.Or(opts.KeepDeletes, 7*24*time.Hour)
	opts.Logger = cmp.Or(opts.Logger, slog.Default()).With("collection", cat.Name)
	if opts.Progress == nil {
		opts.Progress = func(string, float64) {}
	}
	return &shardBuild{Options: opts, c: c, replace: make(map[int]*collection.Part)}
}

// behind reports whether the log has anything that a shard's serving part does not cover.
func behind(cat *collection.Catalog, shard int, ends collection.Positions) bool {
	if part := cat.ServingPart(shard); part != nil {
		return !part.Covers.Covers(ends)
	}
	return ends.Total().Writes > 0
}

func (sb *shardBuild) mustReplace(cat *collection.Catalog, shard int) bool {
	part, ok := sb.replace[shard]
	return ok && part.Same(cat.ServingPart(shard))
}

func (sb *shardBuild) run(ctx context.Context) (Result, error) {
	before := sb.c.Catalog()
	ends, err := sb.c.Ends(ctx)
	if err != nil {
		return Result{}, err
	}
	// Each lost race leaves less to do, as the winner has published some of it.
	for tried := false; ; tried = true {
		cat := sb.c.Catalog()
		if cat.RolledBackSince(before) {
			return Result{}, errRolledBack
		}
		stale := slices.DeleteFunc(slices.Clone(sb.Shards), func(shard int) bool {
			return !behind(cat, shard, ends) && !sb.mustReplace(cat, shard)
		})
		if len(stale) == 0 || tried && !sb.urgent {
			result := Result{Version: cat.Serving, Built: cat.Serving != before.Serving}
			if v := cat.Version(cat.Serving); v != nil {
				result.Rows = v.Rows()
			}
			return result, nil
		}
		err := sb.attempt(ctx, stale)
		if errors.Is(err, collection.ErrSuperseded) && sb.urgent {
			_, err = sb.c.Refresh(ctx)
		}
		if err != nil {
			return Result{}, err
		}
	}
}

// attempt builds the shards one after another, so that memory holds only one, and publishes them together.
func (sb *shardBuild) attempt(ctx context.Context, shards []int) error {
	draft, err := sb.c.NewDraft(ctx, sb.Cache, shards, sb.urgent)
	if err != nil {
		return err
	}
	defer draft.Close(ctx)
	ctx, cancel := context.WithCancelCause(ctx)
	defer watch.Go(ctx, func(ctx context.Context) { cancel(keepClaim(ctx, draft)) })()

	const uploadShare = 0.05
	start := time.Now()
	shards = draft.Shards()
	for i, shard := range shards {
		progress := func(stage string, done float64) {
			if len(shards) > 1 {
				stage = fmt.Sprintf("shard %d: %s", shard, stage)
			}
			sb.Progress(stage, (1-uploadShare)*(float64(i)+done)/float64(len(shards)))
		}
		if err := sb.retryStep(ctx, start, func() error { return sb.stage(ctx, draft, shard, progress) }); err != nil {
			return cmp.Or(context.Cause(ctx), fmt.Errorf("shard %d: %w", shard, err))
		}
	}
	sb.Progress("uploading", 1-uploadShare)
	err = sb.retryStep(ctx, start, func() error {
		if sb.publish != nil {
			return sb.publish(ctx, draft)
		}
		_, err := draft.Publish(ctx)
		return err
	})
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	sb.Progress("published", 1)
	return nil
}

// retryStep retries step through an outage, for as long as the work since start would take to do again.
// Work of under a second is not worth that, unless the local disk failed under it and a new download will do.
func (sb *shardBuild) retryStep(ctx context.Context, start time.Time, step func() error) error {
	spent := time.Since(start)
	return retry.Quick.Do(ctx, retry.For(max(spent, time.Second), func(err error) bool {
		final := slices.ContainsFunc([]error{collection.ErrSuperseded, collection.ErrNotFound, index.ErrCorrupt, index.ErrNewerFormat},
			func(kind error) bool { return errors.Is(err, kind) })
		if final || ctx.Err() != nil || spent < time.Second && !errors.Is(err, collection.ErrDamagedCopy) {
			return false
		}
		sb.Logger.Warn("trying again, to save the work so far", "error", err)
		return true
	}), step)
}

// keepClaim renews the draft's claim until ctx ends, or returns why the build should stop.
func keepClaim(ctx context.Context, draft *collection.Draft) error {
	for pause.For(ctx, collection.RenewEvery) {
		// A store outage is no reason to throw the work away.
		if err := draft.Renew(ctx); errors.Is(err, collection.ErrSuperseded) || errors.Is(err, collection.ErrNotFound) {
			return err
		}
	}
	return nil
}

// stage adds a shard to a draft, if it needs a new part.
func (sb *shardBuild) stage(ctx context.Context, draft *collection.Draft, shard int, progress func(string, float64)) error {
	progress("loading", 0)
	replace, load := sb.load != nil || sb.mustReplace(sb.c.Catalog(), shard), sb.load
	if load == nil {
		load = draft.Load
	}
	if !replace {
		if kept, err := draft.KeepIfUnchanged(ctx, shard); kept || err != nil {
			return err
		}
	}
	s, err := load(ctx, shard)
	if err != nil {
		return err
	}
	defer s.Close()
	damage := s.Refused
	if damage == nil && s.Part != nil && !replace {
		if s.Writes() == 0 {
			draft.Keep(s)
			return nil
		}
		if damage = sb.c.CheckPresent(ctx, s); errors.Is(damage, collection.ErrNoVersion) {
			return collection.ErrSuperseded
		} else if damage != nil && !errors.Is(damage, index.ErrCorrupt) {
			return damage
		}
	}
	if damage != nil {
		sb.Logger.Warn("rebuilding a damaged part", "shard", shard, "from", s.Version, "error", damage)
	}
	const loadShare = 0.05
	return draft.Stage(s, sb.KeepDeletes, func(w io.Writer, forgetBefore int64) (kept int, _ error) {
		schema, opts := sb.c.Catalog().Schema, build.Options{
			Threads: sb.Threads, Memory: draft.Memory(), ForgetDeletesBefore: forgetBefore,
			Progress: func(stage string, done float64) { progress(stage, loadShare+(1-loadShare)*done) },
		}
		if replace || damage != nil { // or else a delta may do
			return 0, build.Write(ctx, w, schema, s.Index.Table(), opts)
		}
		return build.Update(ctx, w, schema, s.Index.Table(), opts)
	})
}
