package collection

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/internal/section"
)

// format is the newest format of catalogs and manifests.
const format = 2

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

func seal(kind string, format int, contents any) ([]byte, error) {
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

func (c *Catalog) encode() ([]byte, error) {
	if c.format1 {
		return seal(catalogKind, 1, c)
	}
	stored := *c
	stored.Versions = slices.Clone(c.Versions)
	for i := range stored.Versions {
		if v := &stored.Versions[i]; v.Manifest != "" {
			v.Parts = nil
		}
	}
	return seal(catalogKind, format, &stored)
}

// decodeCatalog leaves the parts of versions with manifests to readManifests.
func decodeCatalog(data []byte) (*Catalog, error) {
	c := new(Catalog)
	format, err := unseal(catalogKind, data, c)
	if err != nil {
		return nil, err
	}
	if err := c.check(); err != nil {
		return nil, section.Corrupt("%v", err)
	}
	c.format1 = format == 1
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
