package collection

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/internal/section"
)

const (
	catalogMagic  = "cairn-catalog"
	catalogFormat = 1
)

// envelope is the stored form of a catalog. It is JSON so that an operator can read it.
type envelope struct {
	Magic    string          `json:"magic"`
	Format   int             `json:"format"`
	Checksum uint64          `json:"checksum,string"` // XXH64 of Catalog
	Catalog  json.RawMessage `json:"catalog"`
}

func (c *Catalog) encode() ([]byte, error) {
	body, err := json.Marshal(c)
	if err != nil {
		return nil, err
	}
	return json.Marshal(envelope{catalogMagic, catalogFormat, xxhash.Sum64(body), body})
}

func decodeCatalog(data []byte) (*Catalog, error) {
	var e envelope
	if err := json.Unmarshal(data, &e); err != nil || e.Magic != catalogMagic {
		return nil, section.Corrupt("not a Cairn catalog")
	}
	if e.Format > catalogFormat {
		return nil, fmt.Errorf("catalog format version %d is %w: this one reads up to version %d", e.Format, section.ErrNewer, catalogFormat)
	}
	if xxhash.Sum64(e.Catalog) != e.Checksum {
		return nil, section.Corrupt("catalog fails its checksum")
	}
	c := new(Catalog)
	err := json.Unmarshal(e.Catalog, c)
	if err == nil {
		err = c.check()
	}
	if err != nil {
		return nil, section.Corrupt("%v", err)
	}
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
		for _, p := range v.Parts {
			if !tokenPattern.MatchString(p.Build) || c.CheckShard(p.Shard) != nil || p.Size < 0 {
				return fmt.Errorf("version %d has a malformed part", v.Number)
			}
		}
	}
	return c.Check()
}
