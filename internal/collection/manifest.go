package collection

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/objectstore"
)

// manifest lists a version's parts. Each of those has a place in every partition, so in the catalog they would
// make it grow with shards times partitions. A manifest never changes, and each process reads it once.
type manifest struct {
	Version int64  `json:"version"`
	Parts   []Part `json:"parts"`
	// Optional is for what later releases add that this one may pass over. It stays with its version.
	Optional json.RawMessage `json:"optional,omitempty"`
}

// writeManifest stores a version's parts under a new name, which a claim for the build must shield.
func (c *Collection) writeManifest(ctx context.Context, cat *Catalog, v *Version, build string) error {
	data, err := seal(manifestKind, manifest{Version: v.Number, Parts: v.Parts, Optional: v.optional})
	if err != nil {
		return err
	}
	v.Manifest = build + "-" + newToken()
	return c.create(ctx, cat.manifestKey(v), data)
}

// create stores an object under a name that nobody else writes.
func (c *Collection) create(ctx context.Context, key string, data []byte) error {
	err := c.store.Create(ctx, key, data)
	if err != nil {
		if _, absent := c.store.Stat(ctx, key); absent == nil {
			return nil // it landed, and the reply was lost
		}
	}
	return err
}

// readManifests fills in the parts of c's versions, or their Damage. It takes what it can from an earlier catalog.
func (c *Catalog) readManifests(ctx context.Context, store objectstore.Store, known *Catalog) error {
	var unread []*Version
	for i := range c.Versions {
		v := &c.Versions[i]
		if v.Manifest == "" {
			continue
		}
		if old := known.Version(v.Number); old != nil && old.Manifest == v.Manifest && old.Damage == nil {
			v.Parts, v.optional = old.Parts, old.optional
		} else {
			unread = append(unread, v)
		}
	}
	return inParallel(len(unread), func(i int) error {
		v := unread[i]
		err := c.readManifest(ctx, store, v)
		if err == nil {
			return nil
		}
		err = fmt.Errorf("snapshot %d, %s: %w", v.Number, c.manifestKey(v), err)
		if !errors.Is(err, section.ErrCorrupt) {
			return err
		}
		v.Damage = err
		return nil
	})
}

func (c *Catalog) readManifest(ctx context.Context, store objectstore.Store, v *Version) error {
	data, _, err := store.Get(ctx, c.manifestKey(v))
	if errors.Is(err, objectstore.ErrNotFound) {
		return ErrMissing
	} else if err != nil {
		return err
	}
	var m manifest
	if _, err := unseal(manifestKind, data, &m); err != nil {
		return err
	}
	if m.Version != v.Number || !c.wellFormed(m.Parts) {
		return section.Corrupt("it does not list this version's parts")
	}
	v.Parts, v.optional = m.Parts, m.Optional
	return nil
}

func (c *Catalog) damaged() bool { return len(c.BadManifests()) > 0 }

// BadManifests says what is wrong with each manifest that could not be read. It is never nil.
func (c *Catalog) BadManifests() []string {
	problems := []string{}
	for _, v := range c.Versions {
		if v.Damage != nil {
			problems = append(problems, v.Damage.Error())
		}
	}
	return problems
}
