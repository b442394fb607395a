package protocol

import (
	"context"
	"crypto/rand"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// A reply that is too large for one message comes in parts, if the request has PartsHeader. The first is the reply
// itself, with RestHeader. The caller asks for each of the others, so that a large reply cannot flood its connection.
const (
	PartsHeader = "Cairn-Parts"
	// RestHeader has a token and the size of the whole reply, with a space between.
	RestHeader = "Cairn-Rest"
	// MaxReply bounds a reply in parts.
	MaxReply = 256 << 20
	// partsLifetime is how long a worker keeps a reply for a caller who has stopped asking.
	partsLifetime = 5 * time.Second
)

// partSubject is where the caller sends the number of bytes that it has, and gets those that follow.
func partSubject(request, token string) string { return request + ".part." + token }

// ReplyInParts answers a request with body, which it keeps until it calls release: at the latest when ctx ends.
func ReplyInParts(ctx context.Context, nc *nats.Conn, request *nats.Msg, body []byte, release func()) error {
	part := func(from int) []byte { return body[from:min(len(body), from+int(nc.MaxPayload())-HeaderRoom)] }
	// Each request for a part says whether it was for the last.
	asked, token := make(chan bool, 1), rand.Text()
	sub, err := nc.Subscribe(partSubject(request.Subject, token), func(msg *nats.Msg) {
		from, err := strconv.Atoi(string(msg.Data))
		if err != nil || from < 0 || from >= len(body) {
			_ = msg.RespondMsg(Errorf(BadRequest, "a part starts at byte 0 to %d", len(body)-1).Msg(msg.Reply))
			return
		}
		_ = msg.Respond(part(from)) // the caller asks again
		select {
		case asked <- from+len(part(from)) == len(body):
		default:
		}
	})
	if err != nil {
		release()
		return err
	}
	go func() {
		defer release()
		defer sub.Unsubscribe() //nolint:errcheck // it fails only if the connection is closed
		for done := false; !done; {
			select {
			case done = <-asked:
			case <-ctx.Done():
				return
			case <-time.After(partsLifetime):
				return
			}
		}
	}()
	rest := nats.Header{RestHeader: {token + " " + strconv.Itoa(len(body))}}
	return nc.PublishMsg(&nats.Msg{Subject: request.Reply, Header: rest, Data: part(0)})
}

// whole returns the body of a reply, with any further parts. If those cannot be had, the request may be sent again.
func (c *Caller) whole(ctx context.Context, subject string, reply *nats.Msg, p Patience) ([]byte, *Error) {
	rest := reply.Header.Get(RestHeader)
	if rest == "" {
		return reply.Data, nil
	}
	token, digits, _ := strings.Cut(rest, " ")
	size, err := strconv.Atoi(digits)
	if err != nil || size < len(reply.Data) || size > MaxReply {
		return nil, Errorf(Internal, "the reply's %s header is %.64q", RestHeader, rest)
	}
	body := append(make([]byte, 0, size), reply.Data...)
	for len(body) < size {
		from := strconv.AppendInt(nil, int64(len(body)), 10)
		part, err := c.Call(ctx, partSubject(subject, token), from, "", Patience{Resend: p.Resend})
		if err != nil || len(part) == 0 {
			return nil, Errorf(Unavailable, "the rest of a reply of %d bytes cannot be had from %s: %v", size, partSubject(subject, "*"), err)
		}
		body = append(body, part...)
	}
	return body, nil
}
