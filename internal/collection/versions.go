package collection

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-search/cairn/index"
)

// Rollback serves a retained version again. Readers replay the log after it, so no write is lost.
func (c *Collection) Rollback(ctx context.Context, version int64) error {
	_, err := c.update(ctx, func(cat *Catalog) error {
		if v := cat.Version(version); v == nil {
			return cat.noVersion(version)
		} else if v.Damage != nil {
			return v.Damage
		}
		cat.Serving, cat.RolledBack = version, c.now()
		return nil
	})
	return err
}

// Reissue serves the serving version's parts under a new number, and retires every version that is broken. It returns
// ErrSuperseded if the serving one is. It is not a build, so the hold after a rollback goes on.
//
// The new number costs one manifest, and does three things. Workers that have refused the version try again at
// once. A broken version can go even if it was the newest. And the log before a first version is no longer needed.
func (c *Collection) Reissue(ctx context.Context, broken func(cat *Catalog, version int64) bool) error {
	build, err := (&Draft{c: c}).ensureClaim(ctx) // of no shard: it only shields the manifest
	if err != nil {
		return err
	}
	_, err = c.update(ctx, func(cat *Catalog) error {
		if cat.claim(build) == nil || cat.Serving == 0 || broken(cat, cat.Serving) {
			return ErrSuperseded
		}
		cat.removeClaim(build)
		v := *cat.Version(cat.Serving)
		v.Number, v.Created = cat.newest()+1, c.now()
		if err := c.writeManifest(ctx, cat, &v, build); err != nil {
			return err
		}
		cat.Versions, cat.Serving = append(cat.Versions, v), v.Number
		cat.retire(c.now(), func(v Version) bool { return broken(cat, v.Number) })
		return nil
	})
	return err
}

// Retaining returns a catalog that has the version, or ErrNoVersion. It asks the store only if it must.
// Every catalog has version 0, the empty collection.
func (c *Collection) Retaining(ctx context.Context, version int64) (*Catalog, error) {
	if cat := c.Catalog(); version == 0 || cat.Version(version) != nil {
		return cat, nil
	}
	cat, err := c.Refresh(ctx)
	if err == nil && cat.Version(version) == nil {
		return nil, cat.noVersion(version)
	}
	return cat, err
}

// RolledBackSince reports whether c serves a rollback that an earlier catalog did not.
func (c *Catalog) RolledBackSince(earlier *Catalog) bool {
	return !c.RolledBack.IsZero() && !c.RolledBack.Equal(earlier.RolledBack)
}

func (c *Catalog) noVersion(version int64) error {
	numbers := make([]int64, len(c.Versions))
	for i, v := range c.Versions {
		numbers[i] = v.Number
	}
	return fmt.Errorf("%w: collection %q retains versions %v, not version %d", ErrNoVersion, c.Name, numbers, version)
}

// Version is a snapshot of the whole collection.
type Version struct {
	Number  int64     `json:"version"`
	Created time.Time `json:"created"`
	// Parts are in shard order. A shard that has never been built has none.
	Parts []Part `json:"parts,omitempty"`
	// Manifest names the file that the parts are stored in. Without one they are in the catalog: see format.
	Manifest string `json:"manifest,omitempty"`
	// Damage says why the manifest could not be read. The version then seems to have no parts.
	Damage error `json:"-"`

	optional json.RawMessage // the manifest's, for when it is written again
}

// Part is one shard's immutable index.
type Part struct {
	Shard int `json:"shard"`
	// File is the one that the part's own build wrote. If that is a delta, Earlier has the files that it comes
	// after, which other versions may share.
	File
	Earlier []File     `json:"earlier,omitempty"`
	Created time.Time  `json:"created"`
	Model   uint64     `json:"model,string,omitempty"` // the model's id, or zero if there is none
	Info    index.Info `json:"info"`
	// Covers is the place in the log that the part is complete up to.
	Covers Positions `json:"covers"`
	// Mark ages the deletes that the part remembers.
	Mark Mark `json:"mark"`
}

// File is one file of a part.
type File struct {
	Build    string `json:"build"`
	Size     int64  `json:"size"`
	Checksum uint64 `json:"checksum,string"` // XXH64
}

// Files returns the part's files, in order.
func (p *Part) Files() []File { return append(slices.Clip(p.Earlier), p.File) }

// size is the bytes of the part's files. The part may be nil.
func (p *Part) size() int64 {
	if p == nil {
		return 0
	}
	return p.Info.Bytes
}

// Mark is where the log stood at some time.
type Mark struct {
	At  time.Time `json:"at"`
	Log Positions `json:"log"`
}

// Part returns the shard's part, or nil. The version may be nil.
func (v *Version) Part(shard int) *Part {
	if v == nil {
		return nil
	}
	i, ok := slices.BinarySearchFunc(v.Parts, shard, func(p Part, shard int) int { return p.Shard - shard })
	if !ok {
		return nil
	}
	return &v.Parts[i]
}

// damage returns v.Damage. The version may be nil.
func (v *Version) damage() error {
	if v == nil {
		return nil
	}
	return v.Damage
}

// Rows counts the live rows in the version's parts.
func (v *Version) Rows() (n int) {
	for i := range v.Parts {
		n += v.Parts[i].Info.Rows
	}
	return n
}

// Size is the bytes of the version's files, shared ones included.
func (v *Version) Size() (n int64) {
	for i := range v.Parts {
		n += v.Parts[i].Info.Bytes
	}
	return n
}

// Same reports whether two parts, either of which may be nil, are the same files.
func (p *Part) Same(other *Part) bool {
	if p == nil || other == nil {
		return p == other
	}
	return p.Build == other.Build && p.Shard == other.Shard
}
