package index

import (
	"cmp"
	"math/bits"
	"strings"
)

// Doubts are reasons why an id's row may differ from its source, a bit for each.
type Doubts uint8

const (
	// Withheld is for a deletion that stands in for a write that could not be stored.
	Withheld Doubts = 1 << iota
	// Incomplete means that an Update left out a value, and there was no whole row to take it from.
	Incomplete
	// UnsureNull means that an Update kept a value that its source may have removed.
	UnsureNull
	// Unordered means that writes came in several partitions, so that only clocks have ordered them.
	Unordered

	doubtKinds = iota
)

// Doubted counts the ids that have one doubt.
type Doubted struct {
	IDs int
	// Example is the last id to get the doubt, if it still has it.
	Example string
}

// DoubtCounts has a Doubted for each bit of [Doubts], lowest first.
type DoubtCounts [doubtKinds]Doubted

// Of returns the count for one doubt.
func (c *DoubtCounts) Of(doubt Doubts) Doubted { return c[bits.TrailingZeros8(uint8(doubt))] }

// Add takes in the counts of another shard.
func (c *DoubtCounts) Add(other DoubtCounts) {
	for i := range c {
		c[i] = Doubted{c[i].IDs + other[i].IDs, cmp.Or(c[i].Example, other[i].Example)}
	}
}

// count notes that an id has gained some doubts if n is 1, or lost them if it is -1.
func (c *DoubtCounts) count(id string, doubts Doubts, n int) {
	for i := 0; i < len(c) && doubts>>i != 0; i++ {
		if doubts>>i&1 == 0 {
			continue
		}
		if c[i].IDs += n; n > 0 {
			c[i].Example = strings.Clone(id)
		} else if c[i].Example == id {
			c[i].Example = ""
		}
	}
}
