package collection

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-search/cairn/internal/collection/diskcache"
)

// Publish uploads the staged parts and makes them the serving version, which it returns. Other shards
// keep their parts. If nothing new was staged there is no new version. A part gives way to one that
// another builder has published from as much of the log, and if all do the error is ErrSuperseded.
// After a store error Publish can be called again.
func (d *Draft) Publish(ctx context.Context) (*Version, error) {
	build, err := d.ensureClaim(ctx)
	if err != nil {
		return nil, err
	}
	for i := range d.parts {
		if err := d.upload(ctx, d.base, build, &d.parts[i]); err != nil {
			return nil, err
		}
	}
	cat, err := d.c.update(ctx, func(cat *Catalog) error {
		// Without its claim, clean-up may have deleted any of the uploads.
		if cat.claim(build) == nil || cat.RolledBackSince(d.base) {
			return ErrSuperseded
		}
		cat.removeClaim(build)
		v, err := d.merge(cat)
		if err != nil || v == nil {
			return err
		}
		if v.Manifest != "" { // readers may be on their way to it
			cat.addRetired(Retired{At: d.c.now(), Parts: []string{buildOf(v.Manifest)}})
		}
		return d.c.writeManifest(ctx, cat, v, build)
	})
	if err != nil {
		return nil, err
	}
	for i := range d.parts {
		if p := &d.parts[i]; p.file != nil && p.Same(cat.ServingPart(p.Shard)) {
			d.cache.Keep(p.file, cat.Objects(&p.Part)[len(p.Earlier)])
		}
	}
	return cat.Version(cat.Serving), nil
}

// ensureClaim returns the name to upload under. A claim that lapsed during the build is made again under a new one.
func (d *Draft) ensureClaim(ctx context.Context) (string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fresh := d.claim
	fresh.Build = newToken()
	cat, err := d.c.update(ctx, func(cat *Catalog) error {
		if cat.claim(d.claim.Build) == nil && cat.claim(fresh.Build) == nil {
			fresh.Renewed = d.c.now()
			cat.Claims = append(cat.Claims, fresh)
		}
		return nil
	})
	if err == nil && cat.claim(fresh.Build) != nil {
		d.claim.Build = fresh.Build
	}
	return d.claim.Build, err
}

// upload stores a part's new file and model, if it has any, under the name of a build.
func (d *Draft) upload(ctx context.Context, cat *Catalog, build string, p *stagedPart) error {
	if p.file == nil {
		return nil
	}
	p.Build = build
	err := d.c.store.Upload(ctx, cat.PartKey(&p.Part), p.file.Name())
	if err != nil || p.model == nil {
		return err
	}
	return d.c.create(ctx, cat.ModelKey(&p.Part), p.model)
}

// merge puts the draft's parts into cat, and returns the version that needs a new manifest, if any. A part never
// covers less than the one that it replaces, so the log that clean-up kept for the old one is enough for the new.
func (d *Draft) merge(cat *Catalog) (*Version, error) {
	// A new part must cover the log that clean-up is about to delete. Covering the serving part implies that, unless
	// the serving manifest is damaged.
	retiredLog := cat.retiredLog()
	parts := make([]*Part, cat.Shards)
	for shard := range parts {
		parts[shard] = cat.ServingPart(shard)
	}
	var staged, won, extended int
	for i := range d.parts {
		p := &d.parts[i]
		serving := parts[p.Shard]
		coversServing, coveredByServing := p.Covers.Covers(cat.Covered(serving)), cat.Covered(serving).Covers(p.Covers)
		if p.file == nil {
			if coversServing && !coveredByServing && p.Same(serving) {
				parts[p.Shard] = &p.Part
				extended++
			}
			continue
		}
		staged++
		// Other builds may have come and gone since this one began, and clean-up may be deleting what it was made on.
		orphaned := slices.ContainsFunc(cat.Objects(&p.Part)[:len(p.Earlier)], func(o diskcache.Object) bool { return !cat.retains(o.Key) })
		if !orphaned && coversServing && p.Covers.Covers(retiredLog) && (!coveredByServing || serving.Same(d.base.ServingPart(p.Shard))) {
			parts[p.Shard] = &p.Part
			won++
		}
	}
	v := cat.Version(cat.Serving)
	switch {
	case won == 0 && staged > 0:
		return nil, ErrSuperseded
	case won == 0 && extended == 0:
		return nil, nil
	case v.damage() != nil && won < cat.Shards:
		return nil, fmt.Errorf("only a build of every shard can replace the serving version: %w", v.Damage)
	case won > 0:
		cat.Serving, cat.RolledBack = cat.newest()+1, time.Time{}
		cat.Versions = append(cat.Versions, Version{Number: cat.Serving, Created: d.c.now()})
		v = cat.Version(cat.Serving)
	}
	v.Parts = nil
	for _, p := range parts {
		if p != nil {
			v.Parts = append(v.Parts, *p)
		}
	}
	return v, nil
}
