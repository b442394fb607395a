package collection

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/section"
)

// Settings are what a collection is created with. They never change.
type Settings struct {
	Name string `json:"name"`
	index.Schema
	Topic string `json:"topic"`
	// Partitions is the count that clients route ids by. The topic may have gained more since.
	Partitions int `json:"partitions"`
	Shards     int `json:"shards"`
}

// DefaultTopic returns the topic of a collection that names none.
func DefaultTopic(name string) string { return "cairn." + name }

// RejectsTopic returns the topic that receives refused input.
func (s Settings) RejectsTopic() string { return s.Topic + ".rejected" }

// ForWriters returns the settings that a writer needs.
func (s Settings) ForWriters() protocol.Settings {
	return protocol.Settings{Schema: s.Schema, Topic: s.Topic, Partitions: s.Partitions}
}

// Check says what is wrong with s, if anything.
func (s Settings) Check() error {
	if err := protocol.CheckName(s.Name); err != nil {
		return err
	}
	switch {
	case !topicPattern.MatchString(s.Topic):
		return fmt.Errorf("topic name %q is not valid: use up to 240 letters, digits, '.', '_' and '-'", s.Topic)
	case s.Partitions < 1 || s.Partitions > MaxPartitions:
		return fmt.Errorf("%d partitions: the limit is 1 to %d", s.Partitions, MaxPartitions)
	case s.Shards < 1 || s.Shards > MaxShards:
		return fmt.Errorf("%d shards: the limit is 1 to %d", s.Shards, MaxShards)
	}
	return s.Schema.Check()
}

// CheckShard reports whether the collection has this shard.
func (s Settings) CheckShard(shard int) error {
	if shard < 0 || shard >= s.Shards {
		return fmt.Errorf("collection %q has no shard %d: its shards are 0 to %d", s.Name, shard, s.Shards-1)
	}
	return nil
}

// Catalog is the state of a collection at one moment. Callers must not change it.
type Catalog struct {
	Settings
	// ID tells this incarnation of the name from any that was dropped.
	ID      string    `json:"id"`
	Created time.Time `json:"created"`
	Dropped bool      `json:"dropped,omitempty"`
	// Revision counts changes. Changes holds the tokens of the last few, by which a writer whose reply
	// was lost learns whether its change landed.
	Revision int64    `json:"revision"`
	Changes  []string `json:"changes"`

	// Start is where the log began. Segments before Trimmed may be gone.
	Start   Positions `json:"start"`
	Trimmed Positions `json:"trimmed"`
	// Stops lists the partitions that ingest cannot read on.
	Stops []Stop `json:"stops,omitempty"`

	// Versions are the retained snapshots, oldest first. Serving is zero before the first.
	Versions []Version `json:"versions,omitempty"`
	Serving  int64     `json:"serving"`
	// RolledBack is when Serving was set by a rollback. The next publication clears it.
	RolledBack time.Time `json:"rolled_back,omitzero"`

	Claims  []Claim   `json:"claims,omitempty"`
	Retired []Retired `json:"retired,omitempty"`
}

// Version is a snapshot of the whole collection.
type Version struct {
	Number  int64     `json:"version"`
	Created time.Time `json:"created"`
	// Parts are in shard order. A shard that has never been built has none.
	Parts []Part `json:"parts"`
}

// Part is one shard's immutable index.
type Part struct {
	Shard int `json:"shard"`
	// Build names the part's files. Versions whose parts have the same Build share them.
	Build    string     `json:"build"`
	Created  time.Time  `json:"created"`
	Size     int64      `json:"size"`
	Checksum uint64     `json:"checksum,string"`        // XXH64 of the index file
	Model    uint64     `json:"model,string,omitempty"` // the model's id, or zero if there is none
	Info     index.Info `json:"info"`
	// Covers is the place in the log that the part is complete up to.
	Covers Positions `json:"covers"`
	// Mark ages the deletes that the part remembers.
	Mark Mark `json:"mark"`
}

// Mark is where the log stood at some time.
type Mark struct {
	At  time.Time `json:"at"`
	Log Positions `json:"log"`
}

// Stop records why ingest cannot read a partition past Offset.
type Stop struct {
	Partition int       `json:"partition"`
	Offset    int64     `json:"offset"`
	Reason    string    `json:"reason"` // a sentence for the operator
	Since     time.Time `json:"since"`
	// Rewound means that the partition was seen to end before Offset, so that it may since have reused offsets.
	Rewound bool `json:"rewound,omitempty"`
}

// Claim announces a build in progress, and shields its uploads from clean-up.
type Claim struct {
	Build   string    `json:"build"`
	Shards  []int     `json:"shards"`
	Urgent  bool      `json:"urgent,omitempty"` // somebody is waiting for it
	Renewed time.Time `json:"renewed"`
}

// Retired is what stopped being needed at one time, and goes when the grace period has passed.
type Retired struct {
	At    time.Time `json:"at"`
	Parts []string  `json:"parts,omitempty"` // key stems
	Floor Positions `json:"floor"`           // segments before it
}

// LogPartitions counts the partitions that the log has, added ones included.
func (c *Catalog) LogPartitions() int { return len(c.Trimmed) }

// Version returns a retained version, or nil.
func (c *Catalog) Version(number int64) *Version {
	for i := range c.Versions {
		if c.Versions[i].Number == number {
			return &c.Versions[i]
		}
	}
	return nil
}

// ServingPart returns the shard's part in the serving version, or nil.
func (c *Catalog) ServingPart(shard int) *Part { return c.Version(c.Serving).Part(shard) }

// Covered returns where the tail after a part starts. The part may be nil.
func (c *Catalog) Covered(p *Part) Positions {
	if p == nil {
		return c.Start
	}
	return p.Covers
}

// floor returns the place before which no retained version needs the log.
func (c *Catalog) floor() Positions {
	// Until there is a second version, the log is the only thing to recover the first from.
	if len(c.Versions) == 0 || c.Versions[len(c.Versions)-1].Number == 1 {
		return c.Start
	}
	floor := c.Covered(c.Versions[0].Part(0))
	for i := range c.Versions {
		for shard := range c.Shards {
			floor = earliest(floor, c.Covered(c.Versions[i].Part(shard)))
		}
	}
	return floor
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

// Rows counts the live rows in the version's parts.
func (v *Version) Rows() (n int) {
	for i := range v.Parts {
		n += v.Parts[i].Info.Rows
	}
	return n
}

// Size is the bytes of the version's parts.
func (v *Version) Size() (n int64) {
	for i := range v.Parts {
		n += v.Parts[i].Size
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
