package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/protocol"
)

// These mirror the flags and the JSON of `cairn create`, `drop` and `list`.
type (
	// CreateOptions has Dim, which is required, and Metric ("l2", "cosine", "dot" or "l1"), Partitions, Shards,
	// Topic, Replicas, IDColumn, VectorColumn, ExcludeColumns, NullVector, Keyed, Writable, FromStart and IfNotExists.
	CreateOptions = protocol.CreateOptions
	// CreateReply has the [Collection], whether it was Created or kept, and Warnings.
	CreateReply = protocol.CreateReply
	// DropOptions has KeepTopic and DeleteTopic. With neither, a topic goes only if it has the default name.
	DropOptions = protocol.DropOptions
	// DropReply has Name, TopicDeleted and Warnings.
	DropReply = protocol.DropReply
	// Collection has a Name, [Settings] and Shards.
	Collection = protocol.Collection
)

// Create makes a collection, and returns once the query workers serve it. If the name is taken, the error is
// [ErrExists]. Like Drop and List, it needs `ingest --admin` or `cairn dev`.
func (c *Client) Create(ctx context.Context, name string, opts CreateOptions) (reply CreateReply, err error) {
	defer c.forgetTarget(name)
	err = c.manage(ctx, protocol.AdminCreate, protocol.CreateRequest{Name: name, CreateOptions: opts}, &reply)
	return reply, err
}

// Drop deletes a collection and all its rows, for good.
func (c *Client) Drop(ctx context.Context, name string, opts DropOptions) (reply DropReply, err error) {
	defer c.forgetTarget(name)
	err = c.manage(ctx, protocol.AdminDrop, protocol.DropRequest{Name: name, DropOptions: opts}, &reply)
	return reply, err
}

// List returns the collections, in order of name.
func (c *Client) List(ctx context.Context) (all []Collection, _ error) {
	for cursor := ""; ; {
		var page protocol.ListReply
		if err := c.manage(ctx, protocol.AdminList, protocol.ListRequest{Cursor: cursor}, &page); err != nil {
			return nil, err
		}
		all, cursor = append(all, page.Collections...), page.Cursor
		if cursor == "" {
			return all, nil
		}
	}
}

// Open returns a collection's settings, or [ErrNotFound]. It asks a query worker, so any reader may call it.
// The other methods take a name, and work without it.
func (c *Client) Open(ctx context.Context, name string) (Collection, error) {
	status, err := c.Status(ctx, name, Receipt{})
	if err != nil {
		return Collection{}, err
	}
	return Collection{Name: status.Name, Settings: status.Settings, Shards: status.Shards}, nil
}

func (c *Client) forgetTarget(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.targets, name)
}

// manage sends an admin request again only if it is known to have done nothing. A second drop could take a
// collection that someone has just made.
func (c *Client) manage(ctx context.Context, subject string, request, reply any) error {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.cfg.Timeout)
		defer cancel()
	}
	data, _ := json.Marshal(request) // strings, integers and booleans always marshal
	start := time.Now()
	didNothing := func(err error) bool {
		return errors.Is(err, ErrOverloaded) || errors.Is(err, nats.ErrNoResponders) && time.Since(start) < absencePatience
	}
	err := protocol.Retries.Do(ctx, didNothing, func() error {
		if c.isClosed() {
			return protocol.Errorf(protocol.Unavailable, "the client or its NATS connection is closed")
		}
		msg, err := c.nc.RequestWithContext(ctx, subject, data)
		if errors.Is(err, context.DeadlineExceeded) {
			return fmt.Errorf("%w: %w", c.unanswered(subject), err)
		} else if err != nil {
			return err
		}
		if failed := protocol.ErrorOf(msg); failed != nil {
			return failed
		}
		return protocol.Decode(msg.Data, reply)
	})
	if errors.Is(err, nats.ErrNoResponders) {
		return protocol.Errorf(protocol.Unavailable, "nothing answers %s: start `ingest --admin` or `cairn dev`", subject)
	}
	return err
}

func (c *Client) unanswered(subject string) *Error {
	if last := c.nc.LastError(); errors.Is(last, nats.ErrPermissionViolation) {
		return protocol.Errorf(protocol.Timeout, "no reply on %s, and NATS reported: %v", subject, last)
	}
	return protocol.Errorf(protocol.Timeout, "no reply on %s in time; the request may still take effect", subject)
}
