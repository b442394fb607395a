package stream

import (
	"errors"
	"fmt"
	"slices"

	"github.com/segmentio/kafka-go/protocol"
	"github.com/segmentio/kafka-go/protocol/apiversions"
)

// versions holds the oldest and newest version of each request that we can
// send. Kafka 2.4 has one of each.
var versions = map[protocol.ApiKey][2]int16{
	protocol.Produce:              {3, 8},
	protocol.Fetch:                {4, 13}, // from the first that knows transactions
	protocol.ListOffsets:          {2, 5},
	protocol.Metadata:             {4, 12}, // earlier ones create the topics that they ask about
	protocol.OffsetForLeaderEpoch: {3, 4},  // earlier ones are for brokers
	protocol.OffsetCommit:         {2, 7},
	protocol.FindCoordinator:      {0, 2},
	protocol.JoinGroup:            {2, 5},
	protocol.Heartbeat:            {0, 0}, // kafka-go misreads later replies, and loses their error
	protocol.LeaveGroup:           {0, 2},
	protocol.SyncGroup:            {0, 3},
	protocol.SaslHandshake:        {1, 1},
	protocol.ApiVersions:          {0, 0},
	protocol.CreateTopics:         {2, 5},
	protocol.DeleteTopics:         {1, 3},
	protocol.InitProducerId:       {0, 1},
	protocol.DescribeConfigs:      {1, 2},
	protocol.SaslAuthenticate:     {0, 1},
}

// essential are the requests without which a broker is refused outright. One that took writes and could
// not be read would lose them.
var essential = []protocol.ApiKey{protocol.Metadata, protocol.Produce, protocol.Fetch, protocol.ListOffsets}

var errUnsupported = errors.New("Kafka 2.4 or later is needed")

func (cn *conn) unsupported(key protocol.ApiKey) error {
	return fmt.Errorf("the broker at %s offers none of versions %d to %d of the %s request: %w", cn.addr, versions[key][0], versions[key][1], key, errUnsupported)
}

// negotiate agrees on the newest version of each request that both sides have.
func (cn *conn) negotiate() error {
	cn.agreed = map[protocol.ApiKey]int16{protocol.ApiVersions: 0}
	res, err := roundTrip[*apiversions.Response](cn, 0, &apiversions.Request{})
	if err == nil {
		err = refused(res.ErrorCode, "")
	}
	if err != nil {
		return err
	}
	for _, theirs := range res.ApiKeys {
		key := protocol.ApiKey(theirs.ApiKey)
		ours, used := versions[key]
		if v := min(ours[1], theirs.MaxVersion); used && v >= max(ours[0], theirs.MinVersion) {
			cn.agreed[key] = v
		}
	}
	missing := slices.IndexFunc(essential, func(key protocol.ApiKey) bool {
		_, agreed := cn.agreed[key]
		return !agreed
	})
	if missing >= 0 {
		return cn.unsupported(essential[missing])
	}
	return nil
}
