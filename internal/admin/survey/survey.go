// Package survey reads all that a collection has in the store, and says what is damaged or missing. It writes nothing.
// `cairn verify` prints a survey, and `cairn repair` plans from one.
package survey

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/collection/diskcache"
)

// Survey is what was read, and what was wrong with it.
type Survey struct {
	// Catalog is the one that the survey went by. Its versions have the damage to their own manifests.
	Catalog *collection.Catalog
	Damage
	// Unmendable is what no copy would help, such as a file of a newer format.
	Unmendable []error

	parts, segments int   // that the retained versions need
	writes          int64 // in those segments
}

// LostFile is a file of a part, or its model, that is damaged or missing.
type LostFile struct {
	Key string
	Err error
	// Source is the file itself. For a model, which has the id Model, it is the file that holds a copy.
	Source diskcache.Object
	Model  uint64
}

// Run reads every retained part, and all of the log that has not been trimmed, from the store and never from the
// cache. An error means that it could not find out. Progress is told what is being read and the share that is done.
func Run(ctx context.Context, c *collection.Collection, cache *collection.Cache, progress func(stage string, done float64)) (*Survey, error) {
	cat, err := c.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	files := Survey{Catalog: cat}
	// A shard's versions come one after another, so that the files which they share are still in the cache.
	for shard := range cat.Shards {
		progress("reading the snapshots", float64(shard)/float64(cat.Shards+1))
		if err := files.readShard(ctx, c, cache, shard); err != nil {
			return nil, err
		}
	}
	progress("reading the log", float64(cat.Shards)/float64(cat.Shards+1))
	for {
		s := files
		failed := s.readLog(ctx, c, cache)
		if files.Catalog, err = c.Refresh(ctx); err != nil {
			return nil, err
		}
		// Clean-up may have run meanwhile, and made what looks like damage. Without any, it is enough that it has
		// not reached the log that the versions need.
		trimmed := files.Catalog.Trimmed
		if s.Catalog.Trimmed.Covers(trimmed) || failed == nil && len(s.Holes) == 0 && s.Catalog.Floor().Covers(trimmed) {
			return &s, failed
		}
	}
}

// readShard checks each of a shard's parts once, and downloads each file once.
func (s *Survey) readShard(ctx context.Context, c *collection.Collection, cache *collection.Cache, shard int) error {
	checked, seen := map[string]error{}, map[string]bool{}
	for _, v := range slices.Backward(s.Catalog.Versions) {
		p := v.Part(shard)
		if p == nil || seen[p.Build] {
			continue
		}
		seen[p.Build] = true
		s.parts++
		_ = c.VerifyPart(ctx, cache, v.Number, p, checked) // which has each outcome
		if err := checked[p.Build]; isDamage(err) {
			s.Unmendable = append(s.Unmendable, fmt.Errorf("%w; the files are as they were built, so only 'cairn build --force' replaces them", err))
		} else if err != nil {
			return err
		}
		for _, f := range filesOf(s.Catalog, p) {
			f.Err = checked[f.Key]
			switch {
			case f.Err == nil || seen[f.Key]:
			case errors.Is(f.Err, index.ErrNewerFormat):
				s.Unmendable = append(s.Unmendable, f.Err)
			case errors.Is(f.Err, index.ErrCorrupt):
				s.Files = append(s.Files, f)
			default:
				return f.Err
			}
			seen[f.Key] = f.Err != nil
		}
	}
	return nil
}

func isDamage(err error) bool {
	return errors.Is(err, index.ErrCorrupt) || errors.Is(err, index.ErrNewerFormat)
}

// filesOf lists what a part has in the store, with its model last.
func filesOf(cat *collection.Catalog, p *collection.Part) (files []LostFile) {
	for _, o := range cat.Objects(p) {
		files = append(files, LostFile{Key: o.Key, Source: o})
	}
	return append(files, LostFile{Key: cat.ModelKey(p), Source: files[0].Source, Model: p.Model})
}

// Report is a survey as `cairn verify` prints it.
type Report struct {
	Versions int   `json:"versions"`
	Parts    int   `json:"parts"`
	Segments int   `json:"segments"`
	Writes   int64 `json:"writes"` // rows and deletes in the segments
	// Problems name the damaged or missing files. It is empty for a sound collection.
	Problems []string `json:"problems"`
}

// Verify runs a survey and reports on it. It leaves out the log that only waits for clean-up.
func Verify(ctx context.Context, c *collection.Collection, cache *collection.Cache, progress func(stage string, done float64)) (*Report, error) {
	s, err := Run(ctx, c, cache, progress)
	if err != nil {
		return nil, err
	}
	r := &Report{Versions: len(s.Catalog.Versions), Parts: s.parts, Segments: s.segments, Writes: s.writes, Problems: s.Catalog.BadManifests()}
	for _, f := range s.Files {
		r.Problems = append(r.Problems, f.Err.Error())
	}
	for _, h := range s.Holes {
		if !h.Before(s.Catalog.Floor()) {
			r.Problems = append(r.Problems, h.Err.Error())
		}
	}
	for _, err := range s.Unmendable {
		r.Problems = append(r.Problems, err.Error())
	}
	if !s.Catalog.Floor().Covers(s.Catalog.Trimmed) {
		r.Problems = append(r.Problems, "a retained version needs segments that have been cleaned up")
	}
	return r, nil
}

// Damage is what the store lacks.
type Damage struct {
	Files []LostFile
	Holes []*Hole
}

// Lacks reports whether a key is among the lost files.
func (d Damage) Lacks(key string) bool {
	return slices.ContainsFunc(d.Files, func(f LostFile) bool { return f.Key == key })
}

// CanLoad reports whether a version's part and the log after it still have all the rows of a shard.
func (d Damage) CanLoad(cat *collection.Catalog, version int64, shard int) bool {
	v := cat.Version(version)
	part := v.Part(shard)
	if v != nil && v.Damage != nil || part != nil && slices.ContainsFunc(filesOf(cat, part), func(f LostFile) bool { return d.Lacks(f.Key) }) {
		return false
	}
	covers := cat.Covered(part)
	return covers.Covers(cat.Trimmed) && !slices.ContainsFunc(d.Holes, func(h *Hole) bool { return !h.Before(covers) })
}

// Source returns the version to load a shard from, which is 0 for the log alone.
func (d Damage) Source(cat *collection.Catalog, shard int) (version int64, ok bool) {
	for _, version := range cat.Fallbacks() {
		if d.CanLoad(cat, version, shard) {
			return version, true
		}
	}
	return 0, false
}

// BreaksVersion reports whether a version lacks rows of any shard.
func (d Damage) BreaksVersion(cat *collection.Catalog, version int64) bool {
	return slices.ContainsFunc(cat.AllShards(), func(shard int) bool { return !d.CanLoad(cat, version, shard) })
}
