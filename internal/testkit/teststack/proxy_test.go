package teststack

import (
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// connect returns the two ends of a connection through a new proxy.
func connect(t *testing.T) (p *Proxy, client, server net.Conn) {
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	p = newProxy(t.Context(), listener.Addr().String())
	client = must.Get(net.Dial("tcp", p.Addr))
	server = must.Get(listener.Accept())
	t.Cleanup(func() {
		for _, c := range []io.Closer{client, server, listener} {
			c.Close()
		}
	})
	return p, client, server
}

func receive(conn net.Conn, patience time.Duration) error {
	conn.SetReadDeadline(time.Now().Add(patience))
	_, err := conn.Read(make([]byte, 1))
	return err
}

func TestBlackHoleHoldsItsDirectionsUntilAllCutsHeal(t *testing.T) {
	for _, how := range []Cut{Inbound, Outbound, BlackHole} {
		t.Run(how.String(), func(t *testing.T) {
			p, client, server := connect(t)
			healFirst, healSecond := p.Cut(how), p.Cut(how)
			healFirst()
			must.Get(client.Write([]byte{1}))
			must.Get(server.Write([]byte{2}))
			var held []net.Conn
			for way, end := range map[Cut]net.Conn{Inbound: server, Outbound: client} {
				if how&way == 0 {
					must.OK(t, receive(end, Patience))
					continue
				}
				must.Be(t, receive(end, 50*time.Millisecond), os.ErrDeadlineExceeded)
				held = append(held, end)
			}
			healSecond()
			for _, end := range held {
				must.OK(t, receive(end, Patience))
			}
		})
	}
}

func TestResetEndsBothSides(t *testing.T) {
	p, client, server := connect(t)
	must.Get(client.Write([]byte{1}))
	must.OK(t, receive(server, Patience))
	p.Cut(Reset)
	must.Be(t, receive(client, Patience), syscall.ECONNRESET)
	must.Be(t, receive(server, Patience), syscall.ECONNRESET)
}
