package stream

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	// noEpoch stands for a leader epoch that is not known.
	noEpoch = -1
	// firstMetadataWithEpochs is the first version whose epochs hold during a reassignment.
	firstMetadataWithEpochs = 9
)

// topicID tells a topic from an earlier one of the same name. It is zero before Kafka 2.8.
type topicID [16]byte

func (id topicID) known() bool { return id != topicID{} }

func (id topicID) differs(other topicID) bool { return id.known() && other.known() && id != other }

// String gives the form that Kafka's tools print, or "" for no id.
func (id topicID) String() string {
	if !id.known() {
		return ""
	}
	return base64.RawURLEncoding.EncodeToString(id[:])
}

// leader is the broker that leads a partition. Its epoch grows with each election.
type leader struct {
	addr    string // empty if there is none
	epoch   int32
	topicID topicID
}

// layout is a topic's partitions, or why they are not known.
type layout struct {
	id       topicID
	leaders  []leader
	replicas int // the fewest of any partition
	err      error

	confirmed      bool      // see askQuorum
	asked          time.Time // when the look-up began
	brokersVersion int       // of the brokerList then
}

var (
	errNoLeader    = refused(int16(kafka.LeaderNotAvailable), "")
	errDisagree    = refused(int16(kafka.LeaderNotAvailable), "the brokers disagree about the topic")
	errUnconfirmed = refused(int16(kafka.LeaderNotAvailable), "no second broker confirms what one says about the topic")
)

func (l layout) leader(partition int) (leader, error) {
	switch {
	case partition < 0 || partition >= len(l.leaders):
		return leader{}, fmt.Errorf("there is no partition %d: the topic has %d", partition, len(l.leaders))
	case l.leaders[partition].addr == "":
		return leader{}, errNoLeader
	}
	return l.leaders[partition], nil
}

// layouts returns what the view says of each topic.
func (r brokerView) layouts() map[string]layout {
	layouts := make(map[string]layout, len(r.Topics))
	for _, topic := range r.Topics {
		if topic.Topic != nil {
			layouts[*topic.Topic] = r.layout(topic)
		}
	}
	return layouts
}

func (r brokerView) layout(topic kmsg.MetadataResponseTopic) layout {
	err := refused(topic.ErrorCode, "")
	if errors.Is(err, kafka.UnknownTopicOrPartition) {
		return layout{err: ErrNoTopic}
	} else if err != nil {
		return layout{err: err}
	}
	l := layout{id: topic.TopicID, leaders: make([]leader, len(topic.Partitions))}
	for _, p := range topic.Partitions {
		if p.Partition < 0 || int(p.Partition) >= len(l.leaders) {
			return layout{err: errMalformed}
		}
		if r.Version < firstMetadataWithEpochs {
			p.LeaderEpoch = noEpoch
		}
		l.leaders[p.Partition] = leader{addr: r.brokers[p.Leader], epoch: p.LeaderEpoch, topicID: l.id}
		l.replicas = min(cmp.Or(l.replicas, len(p.Replicas)), len(p.Replicas))
	}
	return l
}

// reconcile joins two brokers' accounts of a topic. If they are not about the same one, there is no
// telling which is newer, and one of the brokers will soon catch up or be fenced.
func reconcile(a, b layout) layout {
	switch {
	case a.err != nil && errors.Is(b.err, a.err):
		return a
	case a.err != nil || b.err != nil || a.id.differs(b.id):
		return layout{err: errDisagree}
	}
	return b.notBefore(a)
}

// notBefore returns l, with old's leader wherever that is of a later epoch, and the partitions that only old has.
func (l layout) notBefore(old layout) layout {
	l.leaders = slices.Clone(l.leaders)
	for p, was := range old.leaders {
		if p >= len(l.leaders) {
			l.leaders = append(l.leaders, was)
		} else if l.leaders[p].epoch != noEpoch && l.leaders[p].epoch < was.epoch {
			l.leaders[p] = was
		}
	}
	return l
}

// mergeInto returns what to believe once l has been looked up, having believed old.
func (l layout) mergeInto(old layout) layout {
	switch {
	case old.asked.After(l.asked):
		return old
	case l.err != nil, l.id.differs(old.id):
		return l
	case !l.id.known() && l.confirmed:
		return l // without an id, only this can show that epochs began again with a new topic
	}
	return l.notBefore(old)
}
