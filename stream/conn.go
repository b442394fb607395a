package stream

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/segmentio/kafka-go/protocol"
)

const (
	clientID       = "cairn"
	dialTimeout    = 10 * time.Second // TLS and SASL included
	requestTimeout = 10 * time.Second // on top of any time that a request asks the broker to wait
	maxIdleConns   = 64               // for each broker
	maxFirstReply  = 1 << 20          // bounds the first reply, which may not be from Kafka at all
	maxReply       = 1 << 30
	// maxIdleTime lets go of the connections that a burst opened. It is longer than any steady caller's pause.
	maxIdleTime = 15 * time.Second
	// maxSilence is how long a connection is trusted to have stayed open. Load balancers forget a quiet
	// one after four minutes or so, and tell neither end.
	maxSilence = 3 * time.Minute
	// maxAtOnce bounds the requests of one kind that a broker is answering, and so the connections
	// that thousands of callers open. It is enough to fill a link with fetches.
	maxAtOnce = 16
)

// conn is a connection to a broker, with one request on it at a time.
type conn struct {
	net.Conn
	socket   net.Conn // beneath any TLS, whose Close can block
	addr     string
	agreed   map[protocol.ApiKey]int16
	maxReply uint32
	lastID   int32
	lastUsed time.Time
	expires  time.Time // no request may start after this, as the broker is about to end the session; zero for never
}

func (cn *conn) usable() bool {
	return time.Since(cn.lastUsed) < maxSilence && (cn.expires.IsZero() || time.Now().Before(cn.expires))
}

func closeAll(conns []*conn) {
	for _, cn := range conns {
		_ = cn.socket.Close()
	}
}

func unreachable(addr string, err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Addr != nil {
		err = op.Err // do not give the address twice
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) {
		err = errHungUp
	}
	return fmt.Errorf("%w at %s: %w", ErrUnreachable, addr, err)
}

// frameHeader is the size and the correlation id that start every reply.
const frameHeader = 8

// exchange has send write a request with a correlation id, and returns the whole reply frame, in a buffer of its own.
func (cn *conn) exchange(wait time.Duration, send func(id int32) error) ([]byte, error) {
	cn.lastID++
	_ = cn.SetDeadline(time.Now().Add(requestTimeout + wait)) // fails only if the write will
	if err := send(cn.lastID); err != nil {
		return nil, unreachable(cn.addr, err)
	}
	var header [frameHeader]byte
	n, err := io.ReadFull(cn, header[:])
	if n >= 2 && header[0] == 0x15 && header[1] == 0x03 && cn.lastID == 1 { // a TLS alert
		return nil, fmt.Errorf("the Kafka broker at %s expects TLS", cn.addr)
	} else if err != nil {
		return nil, unreachable(cn.addr, err)
	}
	size, id := binary.BigEndian.Uint32(header[:]), int32(binary.BigEndian.Uint32(header[4:]))
	if size < 4 || size > cn.maxReply || id != cn.lastID {
		return nil, unreachable(cn.addr, errors.New("what answers there is not a Kafka broker"))
	}
	frame := make([]byte, 4+size)
	copy(frame, header[:])
	_ = cn.SetDeadline(time.Now().Add(requestTimeout + transferTime(len(frame))))
	if _, err := io.ReadFull(cn, frame[frameHeader:]); err != nil {
		return nil, unreachable(cn.addr, err)
	}
	return frame, nil
}

// transferTime allows for a link as slow as 100 kB a second.
func transferTime(size int) time.Duration { return time.Duration(size) * 10 * time.Microsecond }

type queueKey struct {
	addr string
	kind protocol.ApiKey
}

// withQueuedConn is withConn, for at most maxAtOnce requests of a kind. Each kind has its own queue, so that
// fetches cannot hold up heartbeats. A request that asks the broker to wait does not queue, since it
// would keep its turn for all that time.
func (c *Client) withQueuedConn(ctx context.Context, addr string, wait time.Duration, kind protocol.ApiKey, use func(*conn) error) error {
	if wait > 0 {
		return c.withConn(ctx, addr, use)
	}
	key := queueKey{addr, kind}
	c.mu.Lock()
	if c.slots[key] == nil {
		c.slots[key] = make(chan struct{}, maxAtOnce)
	}
	slots := c.slots[key]
	c.mu.Unlock()
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
		return c.withConn(ctx, addr, use)
	case <-time.After(requestTimeout):
		return unreachable(addr, errors.New("it has not answered the requests before this one"))
	case <-ctx.Done():
		return contextError(ctx, addr)
	}
}

// contextError is the error of a request whose context has ended.
func contextError(ctx context.Context, addr string) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return unreachable(addr, fmt.Errorf("no answer in time: %w", ctx.Err()))
	}
	return ctx.Err()
}

// withConn lends use a connection to addr, and breaks it if ctx ends meanwhile.
func (c *Client) withConn(ctx context.Context, addr string, use func(*conn) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	cn, err := c.takeIdle(addr)
	if cn == nil && err == nil {
		cn, err = c.dial(ctx, addr)
	}
	if err == nil {
		stop := context.AfterFunc(ctx, func() { _ = cn.socket.Close() })
		err = use(cn)
		intact := stop()
		if intact {
			c.release(cn, err)
		}
	}
	if err != nil && ctx.Err() != nil {
		return contextError(ctx, addr)
	}
	return err
}

func (c *Client) takeIdle(addr string) (*conn, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, errClosed
	}
	for idle := c.idle[addr]; len(idle) > 0; idle = c.idle[addr] {
		cn := idle[len(idle)-1]
		c.idle[addr] = idle[:len(idle)-1]
		if cn.usable() {
			return cn, nil
		}
		_ = cn.socket.Close()
	}
	return nil, nil
}

func (c *Client) release(cn *conn, failure error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch idle := c.idle[cn.addr]; {
	case failure != nil:
		// If the broker restarted, the others are dead too.
		closeAll(append(idle, cn))
		delete(c.idle, cn.addr)
	case c.closed || len(idle) >= maxIdleConns:
		_ = cn.socket.Close()
	default:
		// The newest is taken first, so those that nobody needs sink to the front.
		for len(idle) > 0 && time.Since(idle[0].lastUsed) > maxIdleTime {
			_ = idle[0].socket.Close()
			idle = idle[1:]
		}
		cn.lastUsed = time.Now()
		c.idle[cn.addr] = append(idle, cn)
	}
}
