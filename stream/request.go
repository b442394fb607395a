package stream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/segmentio/kafka-go/protocol"
	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// ask sends req to the broker at addr and returns its reply, an R. Wait is how long req lets the broker take.
func ask[R protocol.Message](ctx context.Context, c *Client, addr string, wait time.Duration, req protocol.Message) (res R, err error) {
	err = c.withQueuedConn(ctx, addr, wait, req.ApiKey(), func(cn *conn) (err error) {
		res, err = roundTrip[R](cn, wait, req)
		return err
	})
	return res, err
}

func roundTrip[R protocol.Message](cn *conn, wait time.Duration, req protocol.Message) (res R, err error) {
	version, ok := cn.agreed[req.ApiKey()]
	if !ok {
		return res, cn.unsupported(req.ApiKey())
	}
	frame, err := cn.exchange(wait, func(id int32) error { return protocol.WriteRequest(cn, version, id, clientID, req) })
	if err != nil {
		return res, err
	}
	_, msg, err := protocol.ReadResponse(bytes.NewReader(frame), req.ApiKey(), version)
	res, ok = msg.(R)
	if err != nil || !ok {
		return res, cn.malformed(req.ApiKey(), err)
	}
	return res, nil
}

const anyVersion = math.MaxInt16

var formatter = kmsg.NewRequestFormatter(kmsg.FormatterClientID(clientID))

// call is ask for the requests whose newer versions kafka-go lacks. It sends no version after newest.
// The reply's byte strings share one buffer.
func call[R kmsg.Response](ctx context.Context, c *Client, addr string, wait time.Duration, req kmsg.Request, newest int16) (res R, err error) {
	key := protocol.ApiKey(req.Key())
	err = c.withQueuedConn(ctx, addr, wait, key, func(cn *conn) error {
		version, ok := cn.agreed[key]
		if !ok {
			return cn.unsupported(key)
		}
		req.SetVersion(min(version, newest))
		frame, err := cn.exchange(wait, func(id int32) error {
			_, err := cn.Write(formatter.AppendRequest(nil, req, id))
			return err
		})
		if err != nil {
			return err
		}
		body := kbin.Reader{Src: frame[frameHeader:]}
		if req.IsFlexible() {
			kmsg.SkipTags(&body)
		}
		res = req.ResponseKind().(R)
		if err := res.ReadFrom(body.Src); err != nil {
			return cn.malformed(key, err)
		}
		return nil
	})
	return res, err
}

func (cn *conn) malformed(key protocol.ApiKey, cause error) error {
	return errors.Join(fmt.Errorf("%s request to %s: %w", key, cn.addr, errMalformed), cause)
}
