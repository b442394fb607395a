package collection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/objectstore"
)

// Damage is what the store lacks, in the form that a repair needs.
type Damage struct {
	Files []LostFile
	Holes []*Hole
}

// LostFile is a file of a part, or its model, that is damaged or missing.
type LostFile struct {
	Key string
	// Model says that it is the model that File holds a copy of.
	Model bool

	file  File
	part  *Part
	cache string // the name of file in a cache directory
}

// Survey finds what Verify does, but goes on past a damaged segment, and reads the log that is waiting for clean-up
// too. It returns the catalog that it went by, which has any damaged manifests. A file of a newer format is an error.
func (c *Collection) Survey(ctx context.Context, cache *Cache, progress func(stage string, done float64)) (*Catalog, Damage, error) {
	cat, err := c.Refresh(ctx)
	if err != nil {
		return nil, Damage{}, err
	}
	var d Damage
	for shard := range cat.Shards {
		progress("reading the snapshots", float64(shard)/float64(cat.Shards+1))
		lost, err := c.surveyShard(ctx, cache, cat, shard)
		if err != nil {
			return nil, Damage{}, err
		}
		d.Files = append(d.Files, lost...)
	}
	progress("reading the log", float64(cat.Shards)/float64(cat.Shards+1))
	for {
		holes, failed := c.surveyLog(ctx, cache, cat)
		now, err := c.Refresh(ctx)
		if err != nil {
			return nil, Damage{}, err
		}
		if cat.Trimmed.Covers(now.Trimmed) { // or else clean-up has run meanwhile
			d.Holes = holes
			return cat, d, failed
		}
		cat = now
	}
}

func (c *Collection) surveyShard(ctx context.Context, cache *Cache, cat *Catalog, shard int) (lost []LostFile, _ error) {
	sound, parts := map[string]bool{}, map[string]bool{}
	for _, v := range slices.Backward(cat.Versions) {
		p := v.Part(shard)
		if p == nil || parts[p.Build] {
			continue
		}
		parts[p.Build] = true
		failed := c.verifyPart(ctx, cache, v.Number, p, sound)
		if errors.Is(failed, index.ErrNewerFormat) {
			return nil, failed
		}
		if err := new(Report).recordDamage(failed); err != nil {
			return nil, err
		}
		for _, f := range cat.storedFiles(p) {
			ok, checked := sound[f.Key]
			if checked && !ok && !slices.ContainsFunc(lost, func(l LostFile) bool { return l.Key == f.Key }) {
				lost = append(lost, f)
			}
		}
		if errors.Is(failed, index.ErrCorrupt) && (Damage{Files: lost}).spares(cat, p) {
			return nil, fmt.Errorf("the files are as they were built, so no copy would help; 'cairn build --force' replaces them: %w", failed)
		}
	}
	return lost, nil
}

// storedFiles lists the objects of a part, with its model last.
func (c *Catalog) storedFiles(p *Part) (files []LostFile) {
	for _, f := range p.Files() {
		files = append(files, LostFile{Key: c.fileKey(f, p.Shard), file: f, part: p, cache: cachedName(c, f, p.Shard)})
	}
	if p.Model != 0 {
		model := files[0]
		model.Key, model.Model = c.modelKey(p), true
		files = append(files, model)
	}
	return files
}

// CheckCatalogPresent returns index.ErrCorrupt if a name has files and no catalog. A drop leaves a catalog, so
// that one was lost.
func CheckCatalogPresent(ctx context.Context, store objectstore.Store, name string) error {
	_, err := store.Stat(ctx, catalogKey(name))
	if !errors.Is(err, objectstore.ErrNotFound) {
		return err
	}
	for _, err := range store.List(ctx, dataPrefix(name), "") {
		return cmp.Or(err, fmt.Errorf("catalog %s: %w", catalogKey(name), errMissing))
	}
	return nil
}

// CacheName is the name that a cache directory has the file under.
func (f LostFile) CacheName() string { return f.cache }

// Lacks reports whether the file, or for a model the file that holds a copy of it, is among the lost.
func (d Damage) Lacks(f LostFile) bool {
	return slices.ContainsFunc(d.Files, func(lost LostFile) bool { return !lost.Model && lost.cache == f.cache })
}

// spares reports whether none of a part's files is lost. The part may be nil.
func (d Damage) spares(cat *Catalog, p *Part) bool {
	return p == nil || !slices.ContainsFunc(cat.storedFiles(p), func(f LostFile) bool {
		return slices.ContainsFunc(d.Files, func(lost LostFile) bool { return lost.Key == f.Key })
	})
}

// Leaves reports whether a version's part and the log after it still have all the rows of a shard.
func (d Damage) Leaves(cat *Catalog, version int64, shard int) bool {
	v := cat.Version(version)
	part := v.Part(shard)
	covers := cat.Covered(part)
	return v.damage() == nil && d.spares(cat, part) && covers.Covers(cat.Trimmed) &&
		!slices.ContainsFunc(d.Holes, func(h *Hole) bool { return !h.Before(covers) })
}

// Source returns the version to load a shard from, which is 0 for the log alone.
func (d Damage) Source(cat *Catalog, shard int) (version int64, ok bool) {
	for _, version := range cat.fallbacks() {
		if d.Leaves(cat, version, shard) {
			return version, true
		}
	}
	return 0, false
}

// Spoils reports whether a version lacks rows of any shard.
func (d Damage) Spoils(cat *Catalog, version int64) bool {
	for shard := range cat.Shards {
		if !d.Leaves(cat, version, shard) {
			return true
		}
	}
	return false
}

// Spare reports whether a hole is in a part of the log that no version needs, and clean-up will delete.
func (c *Catalog) Spare(h *Hole) bool { return h.Before(c.floor()) }
