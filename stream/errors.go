package stream

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/segmentio/kafka-go"
)

// Test for these with errors.Is.
var (
	// ErrUnreachable means that a broker could not be reached, or went silent.
	ErrUnreachable = errors.New("cannot reach Kafka")
	// ErrNoTopic means that the topic does not exist.
	ErrNoTopic = errors.New("the topic does not exist")
	// ErrTopicExists is CreateTopic's answer when the name is taken.
	ErrTopicExists = errors.New("the topic already exists")
	// ErrCompacted is Describe's refusal of a topic with log compaction.
	ErrCompacted = errors.New("the topic is compacted")
	// ErrTooLarge means that a value is over the topic's size limit.
	ErrTooLarge = errors.New("the message is larger than the topic's max.message.bytes")
	// ErrTrimmed matches a *RangeError whose offset Kafka has deleted.
	ErrTrimmed = errors.New("the partition was trimmed")
	// ErrPastEnd matches a *RangeError whose offset is beyond the partition's end.
	ErrPastEnd = errors.New("the offset is past the end of the partition")
)

var (
	errClosed    = errors.New("the Kafka client is closed")
	errHungUp    = errors.New("it closed the connection")
	errMalformed = errors.New("the broker's reply is malformed")
)

// RangeError means that a partition does not hold the offset to be read next.
// Retrying does not help.
type RangeError struct {
	Topic     string
	Partition int
	Offset    int64 // the one wanted
	// The partition holds Start up to, but not including, End.
	Start, End int64
}

func (e *RangeError) Error() string {
	if e.Offset < e.Start {
		return fmt.Sprintf("topic %q partition %d was trimmed: offsets %d to %d were deleted before they were read, and it now starts at %d",
			e.Topic, e.Partition, e.Offset, e.Start-1, e.Start)
	}
	return fmt.Sprintf("topic %q partition %d ends at offset %d, but was already read up to %d: the topic was re-created or lost messages",
		e.Topic, e.Partition, e.End, e.Offset)
}

// Unwrap returns ErrTrimmed or ErrPastEnd.
func (e *RangeError) Unwrap() error {
	if e.Offset < e.Start {
		return ErrTrimmed
	}
	return ErrPastEnd
}

// ReplacedError means that a partition no longer holds messages that were read, and
// may have given their offsets to others. Retrying does not help.
type ReplacedError struct {
	RangeError
	// Resume is the first offset whose message has not been read.
	Resume int64
	// Recreated means that the topic was deleted and made again. Otherwise a leader was elected that lacked the messages.
	Recreated bool
}

func (e *ReplacedError) Error() string {
	if e.Recreated {
		return fmt.Sprintf("topic %q was re-created after partition %d was read up to offset %d", e.Topic, e.Partition, e.Offset)
	}
	return fmt.Sprintf("topic %q partition %d lost messages after they were read: its new leader lacks those from offset %d to %d",
		e.Topic, e.Partition, e.Resume, e.Offset-1)
}

// Unwrap returns a *RangeError that matches ErrPastEnd, since what was read runs past the end of what is left of it.
func (e *ReplacedError) Unwrap() error {
	gap := e.RangeError
	gap.Start, gap.End = min(gap.Start, gap.Offset), min(gap.End, gap.Offset-1)
	return &gap
}

// refusal is an error code in a broker's reply. It unwraps to the kafka.Error.
type refusal struct {
	code   kafka.Error
	detail string
}

// refused returns nil for code 0.
func refused(code int16, detail string) error {
	if code == 0 {
		return nil
	}
	return refusal{kafka.Error(code), detail}
}

func (r refusal) Error() string {
	text := fmt.Sprintf("Kafka error %d (%s)", r.code, strings.ToLower(r.code.Title()))
	if r.detail != "" {
		text += ": " + strings.Join(strings.Fields(r.detail), " ")
	}
	return text
}

func (r refusal) Unwrap() error { return r.code }

func isAny(err error, codes ...kafka.Error) bool {
	return slices.ContainsFunc(codes, func(code kafka.Error) bool { return errors.Is(err, code) })
}

// transient reports whether the same request may succeed later.
func transient(err error) bool {
	if code, ok := errors.AsType[kafka.Error](err); ok {
		return code.Temporary() || code == kafka.ReplicaNotAvailable || code == kafka.BrokerNotAvailable
	}
	return errors.Is(err, ErrUnreachable)
}

// topicError says what was being done to which topic.
func topicError(err error, doing, topic string) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s topic %q: %w", doing, topic, err)
}
