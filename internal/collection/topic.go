package collection

import (
	"context"
	"encoding/json"
)

// topicIDMember is the member of Catalog.Optional that holds Kafka's id for the topic. A program that
// drops it only makes the next ingest worker record it again.
const topicIDMember = "topic_id"

// TopicID returns Kafka's id for the topic that the log was read from, or "" if that is not known.
func (c *Catalog) TopicID() string {
	var id string
	_ = json.Unmarshal(c.Optional[topicIDMember], &id) // one that cannot be read is not known
	return id
}

// SetTopicID records the topic's id, unless the one on record is no longer old.
func (c *Collection) SetTopicID(ctx context.Context, old, id string) error {
	value, err := json.Marshal(id)
	if err != nil {
		return err
	}
	_, err = c.update(ctx, func(cat *Catalog) error {
		if cat.TopicID() != old || id == old {
			return errUnchanged
		}
		cat.setOptional(topicIDMember, value)
		return nil
	})
	return err
}
