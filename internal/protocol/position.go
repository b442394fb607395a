package protocol

import (
	"encoding/json"
	"slices"
)

// Offsets maps a Kafka partition to a next offset: everything before it is covered.
type Offsets map[int32]int64

// Merge raises o, which must not be nil, so that it also covers other.
func (o Offsets) Merge(other Offsets) {
	for p, next := range other {
		o[p] = max(o[p], next)
	}
}

// Covers reports whether o is at or past want in every partition.
func (o Offsets) Covers(want Offsets) bool {
	for p, next := range want {
		if o[p] < next {
			return false
		}
	}
	return true
}

// Receipt stands for some writes. It survives being copied, and JSON. The zero Receipt stands for none.
type Receipt struct {
	Offsets Offsets `json:"offsets"`
	// Incarnations says, by collection, which one of that name has the writes. The offsets also serve for any
	// other collection that reads the same topic.
	Incarnations map[string]Incarnations `json:"incarnations,omitempty"`
}

// NewReceipt returns the receipt for offsets in an incarnation of a collection, or for plain offsets if that is "".
func NewReceipt(collection, incarnation string, offsets Offsets) Receipt {
	if incarnation == "" {
		return Receipt{Offsets: offsets}
	}
	return Receipt{offsets, map[string]Incarnations{collection: Incarnations(incarnation)}}
}

// Merge makes r stand for the writes of other too. Copies of r stay as they were.
func (r *Receipt) Merge(other Receipt) {
	both := Receipt{Offsets: Offsets{}}
	for _, part := range []Receipt{*r, other} {
		both.Offsets.Merge(part.Offsets)
		for collection, named := range part.Incarnations {
			if both.Incarnations == nil {
				both.Incarnations = map[string]Incarnations{}
			}
			both.Incarnations[collection] = both.Incarnations[collection].Union(named)
		}
	}
	*r = both
}

// Position says what a reply reflects. Over several shards it is the least that all of them had.
type Position struct {
	// Snapshot is the version that was searched, or 0 before the first build.
	Snapshot int64   `json:"snapshot"`
	Offsets  Offsets `json:"offsets"`
	// Incarnation tells this collection from any other that has had its name.
	Incarnation string `json:"incarnation,omitempty"`
	// MissingShards lists the shards that are left out of a partial reply.
	MissingShards []int `json:"missing_shards,omitempty"`
}

// Receipt returns a receipt for all that a reply from the collection reflects.
func (p Position) Receipt(collection string) Receipt {
	return NewReceipt(collection, p.Incarnation, p.Offsets)
}

// JSON returns the position's members, without braces, as they end a reply.
func (p Position) JSON() []byte {
	if p.Offsets == nil {
		p.Offsets = Offsets{}
	}
	object, _ := json.Marshal(p) // integers and strings always marshal
	return object[1 : len(object)-1]
}

// Lower makes p the position of a reply that is made of p's and other's, which are of one incarnation.
func (p *Position) Lower(other Position) {
	p.Snapshot = min(p.Snapshot, other.Snapshot)
	least := make(Offsets, len(p.Offsets))
	for partition, next := range p.Offsets {
		if theirs, ok := other.Offsets[partition]; ok {
			least[partition] = min(next, theirs)
		}
	}
	p.Offsets = least
	missing := slices.Concat(p.MissingShards, other.MissingShards)
	slices.Sort(missing)
	p.MissingShards = slices.Compact(missing)
}
