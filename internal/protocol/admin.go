package protocol

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"
)

// The subjects that manage collections. Only a worker that was asked to answers them.
const (
	AdminCreate = "cairn.admin.v1.create"
	AdminDrop   = "cairn.admin.v1.drop"
	AdminList   = "cairn.admin.v1.list"
)

// CreateOptions are the flags of `cairn create`. Zero values after Dim ask for the defaults.
type CreateOptions struct {
	Dim            int      `json:"dim"`
	Metric         string   `json:"metric,omitempty"`
	Partitions     int      `json:"partitions,omitempty"`
	Shards         int      `json:"shards,omitempty"`
	Topic          string   `json:"topic,omitempty"`
	Replicas       int      `json:"replicas,omitempty"`
	IDColumn       string   `json:"id_column,omitempty"`
	VectorColumn   string   `json:"vector_column,omitempty"`
	Keyed          bool     `json:"keyed,omitempty"`
	ExcludeColumns []string `json:"exclude_columns,omitempty"`
	NullVector     string   `json:"null_vector,omitempty"`
	Writable       bool     `json:"writable,omitempty"`
	FromStart      bool     `json:"from_start,omitempty"`
	IfNotExists    bool     `json:"if_not_exists,omitempty"`
}

// DropOptions are the flags of `cairn drop`. With neither, a topic goes only if it has the default name.
type DropOptions struct {
	KeepTopic   bool `json:"keep_topic,omitempty"`
	DeleteTopic bool `json:"delete_topic,omitempty"`
}

// CreateRequest is sent to AdminCreate.
type CreateRequest struct {
	Name string `json:"name"`
	CreateOptions
}

// DropRequest is sent to AdminDrop.
type DropRequest struct {
	Name string `json:"name"`
	DropOptions
	Yes bool `json:"yes,omitempty"` // the flag that skips a question, which nobody asks here
}

// ListRequest is sent to AdminList.
type ListRequest struct {
	Cursor string `json:"cursor,omitempty"`
}

// Collection is what a collection was created with.
type Collection struct {
	Name string `json:"name"`
	Settings
	Shards int `json:"shards"`
}

// CreateReply answers a CreateRequest. Created is false if the collection was kept.
type CreateReply struct {
	Collection
	Created  bool     `json:"created"`
	Warnings []string `json:"warnings,omitempty"`
}

// DropReply answers a DropRequest.
type DropReply struct {
	Name         string   `json:"name"`
	TopicDeleted bool     `json:"topic_deleted"`
	Warnings     []string `json:"warnings,omitempty"`
}

// ListReply answers a ListRequest, in order of name. The last page has no cursor.
type ListReply struct {
	Collections []Collection `json:"collections"`
	Cursor      string       `json:"cursor,omitempty"`
}

// ParseAdmin reads the body of an admin request, which may be empty. A misspelt key must not be passed over:
// "keeptopic" would delete the topic.
func ParseAdmin(data []byte, request any) error {
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	err := d.Decode(request)
	wrong, mistyped := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case errors.Is(err, io.EOF):
	case mistyped && wrong.Field == "":
		return Errorf(BadRequest, "the request must be a JSON object")
	case mistyped:
		return Errorf(BadRequest, "%s must be of type %s, not %s", wrong.Field[strings.LastIndex(wrong.Field, ".")+1:], wrong.Type, wrong.Value)
	case err != nil:
		return Errorf(BadRequest, "the request: %s", strings.TrimPrefix(err.Error(), "json: "))
	case len(bytes.TrimSpace(data[d.InputOffset():])) > 0:
		return Errorf(BadRequest, "the request goes on after its JSON object")
	}
	return nil
}
