package stream

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// ask sends req to the broker at addr and returns its reply, an R. Wait is how long req lets the broker take.
func ask[R kmsg.Response](ctx context.Context, c *Client, addr string, wait time.Duration, req kmsg.Request) (res R, err error) {
	err = c.withQueuedConn(ctx, addr, wait, kmsg.Key(req.Key()), func(cn *conn) (err error) {
		res, err = roundTrip[R](cn, wait, req)
		return err
	})
	return res, err
}

var formatter = kmsg.NewRequestFormatter(kmsg.FormatterClientID(clientID))

// roundTrip is ask on a given connection. The reply's byte strings share one buffer.
func roundTrip[R kmsg.Response](cn *conn, wait time.Duration, req kmsg.Request) (res R, err error) {
	key := kmsg.Key(req.Key())
	version, ok := cn.agreed[key]
	if !ok {
		return res, cn.unsupported(key)
	}
	req.SetVersion(min(version, req.MaxVersion()))
	cn.lastID++
	reply, err := cn.exchange(wait, formatter.AppendRequest(nil, req, cn.lastID))
	if err != nil {
		return res, err
	}
	body := kbin.Reader{Src: reply}
	if req.IsFlexible() {
		kmsg.SkipTags(&body)
	}
	res = req.ResponseKind().(R)
	if err := res.ReadFrom(body.Src); err != nil {
		return res, fmt.Errorf("%s request to %s: %w: %w", key.Name(), cn.addr, errMalformed, err)
	}
	return res, nil
}

// orEmpty reads a string that a reply may leave null.
func orEmpty(s *string) string { return *cmp.Or(s, new("")) }
