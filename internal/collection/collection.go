package collection

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/section"
	"github.com/cairn-search/cairn/objectstore"
)

// Errors to test for with errors.Is. Damaged and too-new files are index.ErrCorrupt and index.ErrNewerFormat.
var (
	// ErrNotFound also means that an open collection was dropped, even if its name is in use again.
	ErrNotFound = errors.New("does not exist")
	ErrExists   = errors.New("already exists")
	// ErrNoVersion means that a version was never published or is no longer retained.
	ErrNoVersion = errors.New("no such snapshot")
	// ErrCleaned means that clean-up has overtaken a reader or writer of the log, which must start again.
	ErrCleaned = errors.New("this part of the log has been cleaned up")
	// ErrSuperseded means that another writer got there first. Nothing is lost.
	ErrSuperseded = errors.New("another writer got there first")
	// ErrMissing is the index.ErrCorrupt of a file that should be in the store and is not.
	ErrMissing = section.Corrupt("it is missing from the store")
	// ErrDamagedCopy means that the local disk failed under a shard. Opening it again downloads a new copy.
	ErrDamagedCopy = errors.New("its copy in the disk cache was damaged")
)

// Collection is one incarnation of a collection. It is safe for concurrent use.
type Collection struct {
	store objectstore.Store
	now   func() time.Time

	mu      sync.Mutex
	catalog *Catalog
	etag    string
	ends    Positions // what Ends last found
}

func newCollection(store objectstore.Store, cat *Catalog, etag string) *Collection {
	return &Collection{store: store, catalog: cat, etag: etag, now: func() time.Time { return time.Now().UTC() }}
}

func notFound(name string) error { return fmt.Errorf("collection %q %w", name, ErrNotFound) }

// readCatalog returns the catalog of a live or a dropped collection. Known is the one that had the given ETag,
// or an empty one: an unchanged catalog costs no body, and a manifest that was read before is not read again.
func readCatalog(ctx context.Context, store objectstore.Store, name string, known *Catalog, etag string) (*Catalog, string, error) {
	if known.damaged() {
		etag = "" // somebody may have put the manifest back
	}
	for {
		data, newETag, err := store.GetIfChanged(ctx, catalogKey(name), etag)
		switch {
		case errors.Is(err, objectstore.ErrNotModified):
			return known, etag, nil
		case errors.Is(err, objectstore.ErrNotFound):
			return nil, "", notFound(name)
		case err != nil:
			return nil, "", err
		}
		cat, err := decodeCatalog(data)
		if err != nil {
			return nil, "", fmt.Errorf("catalog %s: %w", catalogKey(name), err)
		}
		if cat.Name != name { // a file system that ignores case
			return nil, "", fmt.Errorf("catalog %s belongs to collection %q", catalogKey(name), cat.Name)
		}
		if err := cat.readManifests(ctx, store, known); err != nil {
			return nil, "", err
		}
		if !cat.damaged() {
			return cat, newETag, nil
		}
		// Clean-up may have deleted a manifest since the catalog was read. It is damage only if the catalog still stands.
		known, etag = cat, newETag
	}
}

// Open returns the collection that has this name now.
func Open(ctx context.Context, store objectstore.Store, name string) (*Collection, error) {
	if err := protocol.CheckName(name); err != nil {
		return nil, err
	}
	cat, etag, err := readCatalog(ctx, store, name, new(Catalog), "")
	if err != nil {
		return nil, err
	}
	if cat.Dropped {
		return nil, notFound(name)
	}
	return newCollection(store, cat, etag), nil
}

// OwnsTopic reports whether the collection of this name, or the last one that was dropped, read a topic that Cairn created.
func OwnsTopic(ctx context.Context, store objectstore.Store, name, topic string) bool {
	cat, _, err := readCatalog(ctx, store, name, new(Catalog), "")
	return err == nil && cat.Topic == topic && cat.OwnTopic
}

// Names returns every name that has a catalog, sorted, with one listing. That includes dropped
// collections, for which Open returns ErrNotFound.
func Names(ctx context.Context, store objectstore.Store) ([]string, error) {
	tags, err := Tags(ctx, store, "")
	return slices.Sorted(maps.Keys(tags)), err
}

// Tags lists the names that start with prefix and have a catalog, each with a tag that changes whenever the
// catalog does. An empty tag says nothing.
func Tags(ctx context.Context, store objectstore.Store, prefix string) (map[string]string, error) {
	tags := make(map[string]string)
	for object, err := range store.List(ctx, catalogPrefix+prefix, "") {
		if err != nil {
			return nil, err
		}
		name, ok := strings.CutSuffix(strings.TrimPrefix(object.Key, catalogPrefix), catalogSuffix)
		if ok && protocol.CheckName(name) == nil {
			tags[name] = object.Tag
		}
	}
	return tags, nil
}

// CheckCatalogPresent returns ErrMissing if a name has files and no catalog. A drop leaves a catalog, so that one was lost.
func CheckCatalogPresent(ctx context.Context, store objectstore.Store, name string) error {
	_, err := store.Stat(ctx, catalogKey(name))
	if !errors.Is(err, objectstore.ErrNotFound) {
		return err
	}
	for _, err := range store.List(ctx, dataPrefix(name), "") {
		return cmp.Or(err, fmt.Errorf("catalog %s: %w", catalogKey(name), ErrMissing))
	}
	return nil
}

// Span is the offsets that a Kafka partition holds: from Start up to, and not including, End.
type Span struct{ Start, End int64 }

// Create makes a collection. Topic gives the span of each partition of its topic, and may be nil for
// a new one. The log starts with what the topic still holds, unless the name was last dropped from
// this same topic: then it starts at the end, so that dropped rows stay dropped, if fromStart is not set.
func Create(ctx context.Context, store objectstore.Store, s Settings, topic []Span, fromStart bool) (*Collection, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	cat := &Catalog{Settings: s, ID: newToken(), Created: time.Now().UTC(), Start: make(Positions, max(s.Partitions, len(topic)))}
	err := retryRaces(ctx, objectstore.ErrChanged, func() error {
		old, etag, err := readCatalog(ctx, store, s.Name, new(Catalog), "")
		switch {
		case errors.Is(err, ErrNotFound):
		case err != nil || old.ID == cat.ID: // the last try landed
			return err
		case !old.Dropped:
			return fmt.Errorf("collection %q %w", s.Name, ErrExists)
		}
		for p, span := range topic {
			cat.Start[p].Offset = span.Start
			if old != nil && old.Topic == s.Topic && !fromStart {
				cat.Start[p].Offset = span.End
			}
		}
		cat.Trimmed = cat.Start
		return writeCatalog(ctx, store, cat, etag)
	})
	if err != nil {
		return nil, err
	}
	return newCollection(store, cat, ""), nil
}

// Store returns the store that the collection lies in.
func (c *Collection) Store() objectstore.Store { return c.store }

// Catalog returns the newest catalog that c has seen, without asking the store.
func (c *Collection) Catalog() *Catalog {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.catalog
}

// Refresh reads the catalog again.
func (c *Collection) Refresh(ctx context.Context) (*Catalog, error) {
	cat, _, err := c.read(ctx)
	if err == nil && cat.Dropped {
		return nil, notFound(cat.Name)
	}
	return cat, err
}

// read returns this incarnation's catalog, even if it is dropped.
func (c *Collection) read(ctx context.Context) (*Catalog, string, error) {
	c.mu.Lock()
	known, knownTag := c.catalog, c.etag
	c.mu.Unlock()
	cat, etag, err := readCatalog(ctx, c.store, known.Name, known, knownTag)
	if err != nil {
		return nil, "", err
	}
	if cat.ID != known.ID {
		return nil, "", notFound(known.Name)
	}
	c.remember(cat, etag)
	return cat, etag, nil
}

func (c *Collection) remember(cat *Catalog, etag string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if cat.Revision >= c.catalog.Revision {
		c.catalog, c.etag = cat, etag
	}
}

// Drop ends the collection and deletes its files. A small catalog stays, marked as dropped: a store
// cannot delete on a condition, so removing it could remove a successor's instead.
func (c *Collection) Drop(ctx context.Context) error {
	err := c.edit(ctx, func(cat *Catalog) {
		*cat = Catalog{Settings: cat.Settings, ID: cat.ID, Created: cat.Created, Revision: cat.Revision, Dropped: true}
	})
	if err != nil {
		return err
	}
	name := c.Catalog().Name
	if err := CleanDropped(ctx, c.store, name); err != nil {
		return fmt.Errorf("collection %q is dropped, but some of its files are left for a builder to delete: %w", name, err)
	}
	return nil
}
