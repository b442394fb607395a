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
	// In a cluster, the workers of a frozen server are absent until they have noticed and moved.
	failOverPatience = 15 * time.Second
	// The worker is told to give up this much sooner, so that its reason arrives in time.
	maxTimeoutMargin = 250 * time.Millisecond
)

// terms are what the client adds to the keys of every read. A receipt's offsets go in the body, and its incarnations in a header.
type terms struct {
	After        Offsets `json:"after,omitempty"`
	TimeoutMS    int64   `json:"timeout_ms"`
	incarnations map[string]protocol.Incarnations
}

func termsOf(after Receipt) terms {
	return terms{After: after.Offsets, incarnations: after.Incarnations}
}

func (t *terms) common() *terms { return t }

// call sends a request, with retries, and decodes its reply, of which at is the position.
func (c *Client) call(ctx context.Context, collection string, op protocol.Op,
	body interface{ common() *terms }, reply any, at *protocol.Position,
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
	body.common().TimeoutMS = max(1, min(left-min(left/10, maxTimeoutMargin), protocol.MaxTimeout).Milliseconds())
	data, err := json.Marshal(body)
	if err != nil {
		return protocol.Errorf(protocol.BadRequest, "encoding the request: %v", err)
	}
	if limit := c.payloadLimit(); len(data) > limit {
		return protocol.Errorf(protocol.LimitExceeded, "the request is %d bytes: the NATS payload limit is %d", len(data), limit)
	}
	named := body.common().incarnations[collection]
	data, err = c.send(ctx, collection, op, data, named)
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w: %w", c.silence(collection), err)
	} else if err != nil {
		return err
	}
	if err := protocol.Decode(data, reply); err != nil {
		return protocol.Errorf(protocol.Internal, "unreadable reply: %v", err)
	}
	if named.Excludes(at.Incarnation) { // the request had no room for headers
		return protocol.RecreatedError(collection)
	}
	return nil
}

// join makes at the position of a reply that has another part.
func join(collection string, at *protocol.Position, part protocol.Position) error {
	if at.Incarnation != part.Incarnation {
		return protocol.Errorf(protocol.Recreated, "collection %q was re-created between two parts of the request", collection)
	}
	at.Lower(part)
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
	return cmp.Or(int(c.nc.MaxPayload()), 1<<20)
}

func willServe(w protocol.Worker) bool {
	return w.State == protocol.Serving || w.State == protocol.Loading && w.Refused == ""
}

// send waits out workers that are loading or reconnecting, and otherwise says why nobody answers.
func (c *Client) send(ctx context.Context, collection string, op protocol.Op, data []byte, named protocol.Incarnations) ([]byte, error) {
	patience := protocol.Patience{Resend: 500 * time.Millisecond, Silence: protocol.MaxTimeout, Refusals: 16, Parts: true}
	absence, clustered := absencePatience, c.nc.ConnectedClusterName() != "" || len(c.nc.Servers()) > 1
	if clustered {
		absence = failOverPatience
	}
	seen := time.Now() // when a worker last showed that it will answer
	var absent error   // why the last attempt found no worker, or none for a shard
	for backoff := protocol.Retries.Start(); ; {
		reply, err := c.caller.Call(ctx, protocol.Subject(collection, op), data, named, patience)
		switch {
		case errors.Is(err, protocol.ErrNoResponders):
			var coming bool
			coming, err = c.explainAbsence(ctx, collection)
			if coming {
				seen, absent = time.Now(), nil
			} else if err == nil {
				absent = protocol.Errorf(protocol.Unavailable, "no query worker is running for collection %q: start `query` or `cairn dev`", collection)
			}
		case clustered && errors.Is(err, protocol.Unavailable) && !c.isClosed():
			absent, err = err, nil
		case err == nil:
			return reply, nil
		}
		if err == nil && absent != nil && time.Since(seen) > absence {
			return nil, absent
		}
		if err == nil && !pause.For(ctx, backoff.NextBackOff()) {
			err = ctx.Err()
		}
		if clustered && absent != nil && errors.Is(err, context.DeadlineExceeded) {
			return nil, absent
		} else if err != nil {
			return nil, err
		}
	}
}

// explainAbsence calls the roll, and reports whether a worker will serve the collection. With neither that nor
// an error, no worker runs.
func (c *Client) explainAbsence(ctx context.Context, collection string) (coming bool, _ error) {
	workers, err := protocol.Workers(ctx, c.nc, collection)
	switch {
	case err != nil, len(workers) == 0:
		return false, err
	case slices.ContainsFunc(workers, willServe):
		return true, nil
	case workers[0].Refused != "":
		return false, protocol.Errorf(protocol.Unavailable, "collection %q cannot be served: %s", collection, workers[0].Refused)
	default:
		return false, protocol.Errorf(protocol.NotFound, "there is no collection %q: make it with `cairn create`", collection)
	}
}
