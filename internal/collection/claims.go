package collection

import (
	"slices"
	"time"
)

// Claim announces a build in progress, and shields its uploads from clean-up.
type Claim struct {
	Build   string    `json:"build"`
	Shards  []int     `json:"shards"`
	Urgent  bool      `json:"urgent,omitempty"` // somebody is waiting for it
	Renewed time.Time `json:"renewed"`
}

const (
	// RenewEvery is how often a running build should call Renew.
	RenewEvery = 3 * time.Second
	// claimLife is how long a claim that is not renewed still counts as a running build.
	claimLife = 5 * RenewEvery
)

// Running reports whether the claim's builder seems to be alive.
func (c Claim) Running(now time.Time) bool { return now.Sub(c.Renewed).Abs() < claimLife }

// Building reports whether a running build has claimed the shard.
func (c *Catalog) Building(shard int, now time.Time) bool {
	return slices.ContainsFunc(c.Claims, func(cl Claim) bool { return cl.Running(now) && slices.Contains(cl.Shards, shard) })
}

func (c *Catalog) claim(build string) *Claim {
	if i := slices.IndexFunc(c.Claims, func(cl Claim) bool { return cl.Build == build }); i >= 0 {
		return &c.Claims[i]
	}
	return nil
}

func (c *Catalog) removeClaim(build string) {
	c.Claims = slices.DeleteFunc(c.Claims, func(cl Claim) bool { return cl.Build == build })
}

// NextLapse returns when the first of the running claims stops counting unless it is renewed, or zero if none is running.
func (c *Catalog) NextLapse(now time.Time) (first time.Time) {
	for _, claim := range c.Claims {
		if lapse := claim.Renewed.Add(claimLife); claim.Running(now) && (first.IsZero() || lapse.Before(first)) {
			first = lapse
		}
	}
	return first
}
