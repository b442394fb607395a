package collection

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection/segment"
	"github.com/cairn-search/cairn/internal/protocol"
)

// Settings are what a collection is created with. They never change.
type Settings struct {
	Name string `json:"name"`
	index.Schema
	Topic string `json:"topic"`
	// Partitions is the count that clients route ids by. The topic may have gained more since.
	Partitions int `json:"partitions"`
	Shards     int `json:"shards"`
	// OwnTopic means that Cairn created the topic, and ReadOnly that its clients may not write to it.
	OwnTopic bool `json:"own_topic,omitempty"`
	ReadOnly bool `json:"read_only,omitempty"`
	protocol.Messages
}

// DefaultTopic returns the topic of a collection that names none.
func DefaultTopic(name string) string { return "cairn." + name }

// IsCairnsTopic reports whether a topic has a name that only Cairn would give it.
func IsCairnsTopic(topic string) bool { return strings.HasPrefix(topic, DefaultTopic("")) }

// RejectsTopic returns the topic that receives refused input.
func (s Settings) RejectsTopic() string { return s.Topic + ".rejected" }

// ForWriters returns the settings that a writer needs.
func (s Settings) ForWriters() protocol.Settings {
	return protocol.Settings{Schema: s.Schema, Topic: s.Topic, Partitions: s.Partitions, ReadOnly: s.ReadOnly, Messages: s.Messages}
}

// NewBatch returns an empty batch with room for about size bytes.
func (s Settings) NewBatch(size int) *segment.Batch { return segment.NewBatch(s.Shards, size) }

// AllShards returns the shards' numbers, in order.
func (s Settings) AllShards() []int {
	numbers := make([]int, s.Shards)
	for i := range numbers {
		numbers[i] = i
	}
	return numbers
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
	return cmp.Or(s.Schema.Check(), s.CheckColumns())
}

// CheckShard reports whether the collection has this shard.
func (s Settings) CheckShard(shard int) error {
	if shard < 0 || shard >= s.Shards {
		return fmt.Errorf("collection %q has no shard %d: its shards are 0 to %d", s.Name, shard, s.Shards-1)
	}
	return nil
}

// Limits on a collection's settings.
const (
	MaxShards     = 1024
	MaxPartitions = 4096
)
