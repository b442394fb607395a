package collection

import (
	"encoding/json"
	"time"
)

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

	// Optional is for what later releases add that this one may pass over. It is kept through every change.
	// Any other member that a release does not know makes it refuse the catalog.
	Optional map[string]json.RawMessage `json:"optional,omitempty"`

	olderFormat bool // it is stored in one, and the next update moves it to the newest
}

// Retired is what stopped being needed at one time, and goes when the grace period has passed.
type Retired struct {
	At    time.Time `json:"at"`
	Parts []string  `json:"parts,omitempty"` // the builds whose files and manifests go
	Floor Positions `json:"floor"`           // segments before it
}

// optional decodes a member of Optional. One that cannot be read counts as absent.
func optional[T any](c *Catalog, member string) (value T, ok bool) {
	if json.Unmarshal(c.Optional[member], &value) != nil {
		return *new(T), false
	}
	return value, true
}

func (c *Catalog) setOptional(member string, value any) {
	if c.Optional == nil {
		c.Optional = make(map[string]json.RawMessage)
	}
	c.Optional[member], _ = json.Marshal(value) // strings and integers always marshal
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

// newest returns the highest version number so far, or zero. That version is always retained.
func (c *Catalog) newest() int64 {
	if len(c.Versions) == 0 {
		return 0
	}
	return c.Versions[len(c.Versions)-1].Number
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

// Floor returns the place before which no retained version needs the log.
func (c *Catalog) Floor() Positions {
	// Until there is a second version, the log is the only thing to recover the first from.
	if c.newest() <= 1 {
		return c.Start
	}
	if c.damaged() { // there is no telling what that version needs
		return c.Trimmed
	}
	floor := c.Covered(c.Versions[0].Part(0))
	for i := range c.Versions {
		for shard := range c.Shards {
			floor = earliest(floor, c.Covered(c.Versions[i].Part(shard)))
		}
	}
	return floor
}

// retiredLog returns what Trimmed will be once everything that is retired has had its grace period.
func (c *Catalog) retiredLog() Positions {
	end := c.Trimmed
	for _, r := range c.Retired {
		end = latest(end, r.Floor)
	}
	return end
}
