package collection

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/internal/section"
)

// format is the one that catalogs and manifests are written in. Every older one is still read, and reading never
// writes. The first update of a catalog moves it to this format, in the one compare-and-swap of that update, so the
// move cannot be left half done. Whoever stores a segment or a part has updated the catalog first, and a program that
// knows only an older format then refuses the whole collection by its number.
//
// Format 3 only adds to format 2, whose files are read as they are. What format 1 stored also stays in a collection until
// clean-up takes it, and so may be found under any format:
//
//   - A version without a manifest, whose parts are in the catalog. See Catalog.stored.
//   - Segments of version 1, which package segment reads.
//   - Keys in Retired, which a migration turns into builds.
//   - A rewound partition's stop without a Resume. See Stop.LacksResume.
const format = 3

// migrations bring a catalog up to date in memory as it is read, in order, and the next update stores the result.
// Each must be safe to repeat. To add a format, raise the constant and add what older catalogs need for it here.
var migrations = []struct {
	upTo  int // the last format that may need it
	apply func(*Catalog)
}{
	{2, retireByBuild},
}

// retireByBuild replaces the stems of keys, by which format 1 retired each shard's file, with their builds.
func retireByBuild(c *Catalog) {
	for _, r := range c.Retired {
		for i, stem := range r.Parts {
			r.Parts[i] = buildOf(stem)
		}
	}
}

// LacksResume reports whether a rewound partition's stop is from format 1, which recorded no Resume and is known only by
// its advice. Taking that for offset 0 would replay old messages over newer ones that Kafka has lost.
func (s Stop) LacksResume() bool {
	return strings.HasSuffix(s.Reason, "export the collection and create it anew")
}

// Upgrade moves the catalog to the newest format. It is for a caller whose first write is not an update.
func (c *Collection) Upgrade(ctx context.Context) error { return c.edit(ctx, func(*Catalog) {}) }

// envelope is the stored form of a catalog or a manifest. It is JSON so that an operator can read it.
type envelope struct {
	Magic    string          `json:"magic"`
	Format   int             `json:"format"`
	Checksum uint64          `json:"checksum,string"` // XXH64 of the contents
	Catalog  json.RawMessage `json:"catalog,omitempty"`
	Manifest json.RawMessage `json:"manifest,omitempty"`
}

// The kinds of envelope.
const (
	catalogKind  = "catalog"
	manifestKind = "manifest"
)

func (e *envelope) contents(kind string) *json.RawMessage {
	if kind == catalogKind {
		return &e.Catalog
	}
	return &e.Manifest
}

func seal(kind string, contents any) ([]byte, error) {
	body, err := json.Marshal(contents)
	if err != nil {
		return nil, err
	}
	e := envelope{Magic: "cairn-" + kind, Format: format, Checksum: xxhash.Sum64(body)}
	*e.contents(kind) = body
	return json.Marshal(e)
}

// unseal decodes what seal stored, and returns its format. A member that it does not know may change the
// meaning of the rest, and would be lost when the contents are written again, so it is refused.
func unseal(kind string, data []byte, contents any) (int, error) {
	var e envelope
	if err := json.Unmarshal(data, &e); err != nil || e.Magic != "cairn-"+kind {
		return 0, section.Corrupt("not a Cairn %s", kind)
	}
	if e.Format > format {
		return 0, fmt.Errorf("%s format version %d is %w: this one reads up to version %d", kind, e.Format, section.ErrNewer, format)
	}
	body := *e.contents(kind)
	if xxhash.Sum64(body) != e.Checksum {
		return 0, section.Corrupt("%s fails its checksum", kind)
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(contents); err != nil {
		if member, unknown := strings.CutPrefix(err.Error(), "json: unknown field "); unknown {
			return 0, fmt.Errorf("%s member %.64s is %w", kind, member, section.ErrNewer)
		}
		return 0, section.Corrupt("%v", err)
	}
	return e.Format, nil
}

// stored returns the catalog without the parts that its manifests have.
func (c *Catalog) stored() *Catalog {
	stored := *c
	stored.Versions = slices.Clone(c.Versions)
	for i := range stored.Versions {
		if v := &stored.Versions[i]; v.Manifest != "" {
			v.Parts = nil
		}
	}
	return &stored
}

// decodeCatalog leaves the parts of versions with manifests to readManifests.
func decodeCatalog(data []byte) (*Catalog, error) {
	c := new(Catalog)
	storedFormat, err := unseal(catalogKind, data, c)
	if err != nil {
		return nil, err
	}
	if err := c.check(); err != nil {
		return nil, section.Corrupt("%v", err)
	}
	for _, m := range migrations {
		if storedFormat <= m.upTo {
			m.apply(c)
		}
	}
	c.olderFormat = storedFormat < format
	return c, nil
}

// check covers what becomes part of an object key or a file name, or is looked up without a test.
func (c *Catalog) check() error {
	if !tokenPattern.MatchString(c.ID) {
		return errors.New("its id is malformed")
	}
	if c.Serving != 0 && c.Version(c.Serving) == nil {
		return fmt.Errorf("serving version %d is not retained", c.Serving)
	}
	for _, v := range c.Versions {
		if v.Manifest != "" && !manifestPattern.MatchString(v.Manifest) || !c.wellFormed(v.Parts) {
			return fmt.Errorf("version %d has a malformed part", v.Number)
		}
	}
	return c.Check()
}

func (c *Catalog) wellFormed(parts []Part) bool {
	malformed := func(f File) bool { return !tokenPattern.MatchString(f.Build) || f.Size < 0 }
	return !slices.ContainsFunc(parts, func(p Part) bool { return c.CheckShard(p.Shard) != nil || slices.ContainsFunc(p.Files(), malformed) })
}
