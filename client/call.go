package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/protocol"
)

const (
	// Workers may reconnect to a restarted NATS server a little later than we do.
	absencePatience = 2 * time.Second
	// The worker is told to give up this much sooner, so that its reason arrives in time.
	maxTimeoutMargin = 250 * time.Millisecond
)

// request holds the keys that reads have in common.
type request struct {
	Fields       []string `json:"fields,omitzero"`
	After        Receipt  `json:"after,omitempty"`
	Snapshot     int64    `json:"snapshot,omitempty"`
	AllowPartial bool     `json:"allow_partial,omitempty"`
	TimeoutMS    int64    `json:"timeout_ms"`
}

func (r *request) setTimeout(d time.Duration) { r.TimeoutMS = max(1, d.Milliseconds()) }

// call sends a request, with retries, and decodes its reply.
func (c *Client) call(ctx context.Context, collection string, op protocol.Op,
	body interface{ setTimeout(time.Duration) }, reply any,
) error {
	if err := protocol.CheckName(collection); err != nil {
		return protocol.Errorf(protocol.BadRequest, "%v", err)
	}
	deadline, ok := ctx.Deadline()
	if !ok {
		deadline = time.Now().Add(c.cfg.Timeout)
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	left := time.Until(deadline)
	body.setTimeout(min(left-min(left/10, maxTimeoutMargin), protocol.MaxTimeout))
	data, err := json.Marshal(body)
	if err != nil {
		return protocol.Errorf(protocol.BadRequest, "encoding the request: %v", err)
	}
	if limit := c.payloadLimit(); len(data) > limit {
		return protocol.Errorf(protocol.LimitExceeded, "the request is %d bytes: the NATS payload limit leaves %d", len(data), limit)
	}
	data, err = c.send(ctx, collection, op, data)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w: %w", c.silence(collection), err)
	} else if err != nil {
		return err
	}
	if err := protocol.Decode(data, reply); err != nil {
		return protocol.Errorf(protocol.Internal, "unreadable reply: %v", err)
	}
	return nil
}

// silence explains a request that got no reply.
func (c *Client) silence(collection string) *Error {
	switch last := c.nc.LastError(); {
	case !c.nc.IsConnected():
		return protocol.Errorf(protocol.Timeout, "the connection to NATS is down")
	case errors.Is(last, nats.ErrPermissionViolation):
		return protocol.Errorf(protocol.Timeout, "no reply for collection %q, and NATS reported: %v", collection, last)
	default:
		return protocol.Errorf(protocol.Timeout, "no query worker answered for collection %q in time", collection)
	}
}

func (c *Client) payloadLimit() int {
	// The limit is unknown until a connection that was made in the background is up.
	return cmp.Or(int(c.nc.MaxPayload()), 1<<20) - protocol.HeaderRoom
}

func willServe(w protocol.Worker) bool {
	return w.State == protocol.Serving || w.State == protocol.Loading && w.Refused == ""
}

// send waits out workers that are loading or reconnecting, and otherwise says why nobody answers.
func (c *Client) send(ctx context.Context, collection string, op protocol.Op, data []byte) ([]byte, error) {
	patience := protocol.Patience{Resend: 500 * time.Millisecond, Silence: protocol.MaxTimeout, Refusals: 16}
	seen := time.Now() // when a worker last showed that it will answer
	for attempt := 0; ; attempt++ {
		reply, err := c.caller.Call(ctx, protocol.Subject(collection, op), data, patience)
		if !errors.Is(err, protocol.ErrNoResponders) {
			return reply, err
		}
		workers, err := protocol.Workers(ctx, c.nc, collection)
		switch {
		case err != nil:
			return nil, err
		case slices.ContainsFunc(workers, willServe):
			seen = time.Now()
		case len(workers) > 0 && workers[0].Refused != "":
			return nil, protocol.Errorf(protocol.Unavailable, "collection %q cannot be served: %s", collection, workers[0].Refused)
		case len(workers) > 0:
			return nil, protocol.Errorf(protocol.NotFound, "there is no collection %q: make it with `cairn create`", collection)
		case time.Since(seen) > absencePatience:
			return nil, protocol.Errorf(protocol.Unavailable, "no query worker is running for collection %q: start `query` or `cairn dev`", collection)
		}
		if !pause.For(ctx, protocol.Backoff(attempt)) {
			return nil, ctx.Err()
		}
	}
}
