package collection

import (
	"context"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection/diskcache"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/objectstore"
)

// openPart opens the files of a shard's part, and joins them.
func (c *Collection) openPart(ctx context.Context, cat *Catalog, s *Shard) (*index.Snapshot, error) {
	for _, o := range cat.Objects(s.Part) {
		file, release, err := s.cache.Open(ctx, c.store, o)
		if err != nil {
			return nil, c.partError(ctx, s.Version, o.Key, err)
		}
		s.files, s.releases = append(s.files, file), append(s.releases, release)
	}
	snapshot, err := s.cache.options.Join(s.files...)
	if err != nil {
		return nil, c.partError(ctx, s.Version, cat.PartKey(s.Part), s.wrapLocalDiskError(err))
	}
	s.releases = append(s.releases, snapshot.Close)
	if info := snapshot.Info(); info.Schema != cat.Schema || info.Rows != s.Part.Info.Rows {
		err = section.Corrupt("it is not the index that the catalog describes")
	}
	return snapshot, c.partError(ctx, s.Version, cat.PartKey(s.Part), err)
}

// partError names the file that could not be read, if err is not nil. A missing one is damage only if it is still retained.
func (c *Collection) partError(ctx context.Context, version int64, key string, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, objectstore.ErrNotFound) {
		cat, refreshErr := c.Refresh(ctx)
		if refreshErr != nil {
			return refreshErr
		}
		if cat.Version(version) == nil {
			return cat.noVersion(version)
		}
		err = ErrMissing
	}
	return fmt.Errorf("snapshot %d, %s: %w", version, key, err)
}

// Model returns the model of a part that has one, without fetching its index.
func (c *Collection) Model(ctx context.Context, part *Part) (*index.Model, error) {
	data, _, err := c.store.Get(ctx, c.Catalog().ModelKey(part))
	if err != nil {
		return nil, err
	}
	model, err := index.LoadModel(data)
	if err == nil && model.ID() != part.Model {
		return nil, diskcache.ErrWrongFile
	}
	return model, err
}

// checkModel makes sure that the store has a sound copy of a part's model, if it should have one.
func (c *Collection) checkModel(ctx context.Context, version int64, p *Part) (err error) {
	if p.Model != 0 {
		_, err = c.Model(ctx, p)
	}
	return c.partError(ctx, version, c.Catalog().ModelKey(p), err)
}

// VerifyPart downloads a version's part and its model, checks them, and joins the part's files.
//
// Checked lets parts that share files read each only once. It has the outcome for each key that has been read, and
// for each part's Build that of joining its files.
func (c *Collection) VerifyPart(ctx context.Context, cache *Cache, version int64, p *Part, checked map[string]error) (failed error) {
	check := func(key string, read func() error) {
		err, done := checked[key]
		if !done {
			err = read()
		}
		if !errors.Is(err, ErrNoVersion) { // which says nothing about a file that another version may have
			checked[key] = err
		}
		failed = errors.Join(failed, err)
	}
	cat := c.Catalog()
	for _, o := range cat.Objects(p) {
		check(o.Key, func() error {
			file, err := cache.Fetch(ctx, c.store, o)
			if err != nil {
				return c.partError(ctx, version, o.Key, err)
			}
			return file.Close()
		})
	}
	if failed == nil {
		check(p.Build, func() error {
			s := &Shard{Number: p.Shard, Version: version, Part: p, cache: cache}
			_, err := c.openPart(ctx, cat, s)
			return errors.Join(err, s.Close())
		})
	}
	check(cat.ModelKey(p), func() error { return c.checkModel(ctx, version, p) })
	return failed
}

// CheckPresent makes sure that the store has each file of a shard's part, at its size, without reading it,
// and a sound copy of its model. A cache can outlast a file, and a delta on a lost file would be of no use to
// anybody else. Nor would a delta replace a lost model.
func (c *Collection) CheckPresent(ctx context.Context, s *Shard) error {
	if err := c.checkModel(ctx, s.Version, s.Part); err != nil {
		return err
	}
	objects := c.Catalog().Objects(s.Part)
	return inParallel(len(objects), func(i int) error {
		return c.partError(ctx, s.Version, objects[i].Key, objects[i].CheckSize(ctx, c.store))
	})
}
