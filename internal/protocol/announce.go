package protocol

import (
	"encoding/json"

	"github.com/nats-io/nats.go"
)

// Segment announces that a run of one partition's offsets is in the store.
type Segment struct {
	Partition int32 `json:"partition"`
	First     int64 `json:"first"`
	Next      int64 `json:"next"`
}

// AnnounceSegment tells query workers about a new segment. Announcements only save them the wait
// for their next poll, so a failure is not reported, and a nil connection is allowed.
func AnnounceSegment(nc *nats.Conn, collection string, s Segment) {
	if nc != nil {
		data, _ := json.Marshal(s) // integers always marshal
		_ = nc.Publish(Subject(collection, OpSegment), data)
	}
}

// AnnounceCatalog tells workers that a collection was created, changed or dropped, in the manner of
// AnnounceSegment. A program that is about to exit should flush the connection.
func AnnounceCatalog(nc *nats.Conn, collection string) {
	if nc != nil {
		_ = nc.Publish(Subject(collection, OpCatalog), []byte("{}"))
	}
}
