package protocol

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/retry"
)

const (
	// RequestHeader has the same random text in every copy of a request. The reply subject cannot serve for that,
	// because NATS gives each copy a new one on its way between accounts.
	RequestHeader = "Cairn-Request"
	// ResendHeader marks a request that was sent before.
	ResendHeader = "Cairn-Resend"
	// WorkingHeader marks the interim reply of a worker that is still busy with the first copy.
	WorkingHeader = "Cairn-Working"
	// HeartbeatHeader asks for such a reply every Heartbeat, unprompted.
	HeartbeatHeader = "Cairn-Heartbeat"
	// Heartbeat is under half of the shortest wait before a resend, so one that is a little late still comes in time.
	Heartbeat = 40 * time.Millisecond
)

// ErrNoResponders means that no worker listens on a subject.
var ErrNoResponders = Errorf(Unavailable, "no query worker is listening")

// Patience says how hard a call tries.
type Patience struct {
	// Resend is how long to wait for a reply before sending again, in case the worker died.
	Resend time.Duration
	// Silence is how long to go on without hearing from any worker.
	Silence time.Duration
	// Refusals is how many overloaded or unavailable replies to retry.
	Refusals int
	// Heartbeats asks the worker to say that it is busy before a resend is due. A copy may go to another
	// replica, which would do all the work again.
	Heartbeats bool
	// Parts accepts a reply that is too large for one message.
	Parts bool
}

// Caller sends requests to queue groups, and hides the members that are dead, paused or busy.
// Every copy of a request has the same reply subject, so a slow first answer still counts.
type Caller struct {
	nc    *nats.Conn
	inbox string
	sub   *nats.Subscription

	mu      sync.Mutex
	next    uint64
	pending map[string]chan *nats.Msg
}

// NewCaller returns a Caller that uses nc until Close.
func NewCaller(nc *nats.Conn) (*Caller, error) {
	c := &Caller{nc: nc, inbox: nc.NewInbox() + ".", pending: map[string]chan *nats.Msg{}}
	var err error
	if c.sub, err = nc.Subscribe(c.inbox+"*", c.deliver); err != nil {
		return nil, fmt.Errorf("subscribing to NATS replies: %w", err)
	}
	return c, nil
}

// Close stops listening for replies.
func (c *Caller) Close() { _ = c.sub.Unsubscribe() }

func (c *Caller) deliver(msg *nats.Msg) {
	c.mu.Lock()
	replies := c.pending[msg.Subject]
	c.mu.Unlock()
	if len(replies) > 0 && msg.Header.Get(WorkingHeader) != "" {
		return // it must not take the place of the answer
	}
	select {
	case replies <- msg:
	default: // the call is over, or has replies enough
	}
}

func (c *Caller) expect() (subject string, replies chan *nats.Msg) {
	replies = make(chan *nats.Msg, 4)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.next++
	subject = c.inbox + strconv.FormatUint(c.next, 36)
	c.pending[subject] = replies
	return subject, replies
}

func (c *Caller) forget(subject string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, subject)
}

// Call returns the body of the reply to a request. Its error is an *Error, or the context's.
func (c *Caller) Call(ctx context.Context, subject string, data []byte, named Incarnations, p Patience) ([]byte, error) {
	if !c.sub.IsValid() {
		return nil, Errorf(Unavailable, "the client or its NATS connection is closed")
	}
	inbox, replies := c.expect()
	defer c.forget(inbox)
	// Large requests take longer, and cost more to repeat.
	resend := p.Resend + time.Duration(len(data))*time.Microsecond/4
	request := &nats.Msg{Subject: subject, Reply: inbox, Data: data}
	setHeader := func(name, value string) {
		if value == "" || int64(len(data)+len(named)+HeaderRoom) > c.nc.MaxPayload() {
			return
		}
		if request.Header == nil {
			request.Header = nats.Header{}
		}
		request.Header.Set(name, value)
	}
	setHeader(RequestHeader, rand.Text())
	setHeader(IncarnationHeader, string(named))
	if p.Heartbeats {
		setHeader(HeartbeatHeader, "1")
	}
	if p.Parts {
		setHeader(PartsHeader, "1")
	}
	// Any other failure is that of a server, which the connection is about to leave.
	if err := c.nc.PublishMsg(request); errors.Is(err, nats.ErrMaxPayload) || errors.Is(err, nats.ErrConnectionClosed) {
		return nil, Errorf(Unavailable, "sending to NATS: %v", err)
	}
	timer := time.NewTimer(resend)
	defer timer.Stop()
	heard, unanswered, refusals, backoff := time.Now(), 0, 0, Retries.Start()
	for {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-timer.C:
			unanswered++
			if unanswered >= minUnanswered && time.Since(heard) > p.Silence {
				return nil, Errorf(Unavailable, "no reply on %s in %v", subject, p.Silence)
			}
			setHeader(ResendHeader, "1")
			_ = c.nc.PublishMsg(request) // a broken connection shows as silence
			timer.Reset(resend)
		case reply := <-replies:
			heard, unanswered = time.Now(), 0
			if len(reply.Data) == 0 && reply.Header.Get("Status") == "503" {
				return nil, ErrNoResponders
			}
			if reply.Header.Get(WorkingHeader) != "" {
				timer.Reset(4 * resend)
				continue
			}
			failed := ErrorOf(reply)
			if failed == nil {
				var body []byte
				if body, failed = c.whole(ctx, subject, reply, p); failed == nil {
					return body, nil
				} else if ctx.Err() != nil {
					return nil, ctx.Err()
				}
			}
			if failed.Code != Overloaded && failed.Code != Unavailable || refusals >= p.Refusals {
				return nil, failed
			}
			timer.Reset(backoff.NextBackOff())
			refusals++
		}
	}
}

// With one of two replicas paused, each copy has an even chance, so a call needs many.
const minUnanswered = 20

// HeaderRoom is what a request should leave free of the NATS payload limit.
const HeaderRoom = 256

// Retries paces the calls that follow a refusal. They start soon, since another replica may well have room.
var Retries = retry.Policy{First: 2 * time.Millisecond, Longest: 250 * time.Millisecond}
