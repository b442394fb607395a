package teststack

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/worker/watch"
)

// A Cut is a way for a network link to fail.
type Cut int

// A black hole swallows packets, and neither end is told. TCP sends them again, so what was written meanwhile
// arrives once the link heals, unless the writer has reset the connection by then.
const (
	Inbound   Cut = 1 << iota // a black hole for what travels to the server
	Outbound                  // a black hole for what the server sends
	Reset                     // every connection is reset, old or new
	BlackHole = Inbound | Outbound
)

func (c Cut) String() string {
	return map[Cut]string{Inbound: "inbound black hole", Outbound: "outbound black hole", BlackHole: "black hole", Reset: "reset"}[c]
}

// reversed is the same cut, for a link that the server in question has dialled.
func (c Cut) reversed() Cut {
	if c == Inbound || c == Outbound {
		return c ^ BlackHole
	}
	return c
}

// A Proxy is a TCP link to one server that a test can cut.
type Proxy struct {
	Addr string // on loopback

	server  string
	cuts    sync.Map // its keys are each a *Cut, since they may overlap
	changes watch.Monitor
}

// newProxy passes connections on to server until ctx ends. While the server is down, it resets them.
func newProxy(ctx context.Context, server string) *Proxy {
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	p := &Proxy{Addr: listener.Addr().String(), server: server}
	context.AfterFunc(ctx, func() { listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.serve(ctx, client.(*net.TCPConn))
		}
	}()
	return p
}

// Cut breaks the link until heal is called, which may be done more than once.
func (p *Proxy) Cut(how Cut) (heal func()) {
	p.changes.Release(func() { p.cuts.Store(&how, true) })
	return func() { p.changes.Release(func() { p.cuts.Delete(&how) }) }
}

func (p *Proxy) inForce() (cuts Cut) {
	for cut := range p.cuts.Range {
		cuts |= *cut.(*Cut)
	}
	return cuts
}

// awaitOpen returns true once nothing is cut that travels this way, or false when ctx ends.
func (p *Proxy) awaitOpen(ctx context.Context, way Cut) bool {
	return p.changes.Await(ctx, func() bool { return ctx.Err() == nil && p.inForce()&(way|Reset) == 0 }) == nil
}

func (p *Proxy) serve(ctx context.Context, client *net.TCPConn) {
	defer client.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_ = p.changes.Await(ctx, func() bool { return p.inForce()&Reset != 0 })
		cancel()
	}()
	// A handshake needs both directions. If ctx ends first, the dial fails.
	p.awaitOpen(ctx, BlackHole)
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", p.server)
	if err != nil {
		reset(client)
		return
	}
	server := conn.(*net.TCPConn)
	defer server.Close()
	stop := context.AfterFunc(ctx, func() {
		reset(client)
		reset(server)
	})
	defer stop()
	var wg sync.WaitGroup
	wg.Go(func() { p.carry(ctx, Inbound, client, server) })
	wg.Go(func() { p.carry(ctx, Outbound, server, client) })
	wg.Wait()
}

// carry copies one direction of a connection. Its end, like its data, waits for the link.
func (p *Proxy) carry(ctx context.Context, way Cut, from, to *net.TCPConn) {
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		cuts := p.inForce()
		if !p.awaitOpen(ctx, way) {
			return
		}
		withdrawn := cuts&way != 0 && wasReset(from)
		if withdrawn || err != nil && !errors.Is(err, io.EOF) {
			reset(to)
			return
		}
		if err != nil {
			_ = to.CloseWrite()
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			reset(from)
			return
		}
	}
}

func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0)
	conn.Close()
}

// wasReset asks without reading: a connection that its peer has reset has a peer no more.
func wasReset(conn *net.TCPConn) bool {
	raw, err := conn.SyscallConn()
	if err != nil {
		return true
	}
	var peerErr error
	err = raw.Control(func(fd uintptr) { _, peerErr = syscall.Getpeername(int(fd)) })
	return err != nil || peerErr != nil
}

// serverLinks are the links of one server of a cluster: from its clients, and from and to its peers.
type serverLinks struct {
	clients           *Proxy
	accepted, dialled []*Proxy
}

// CutClients cuts every client from the server.
func (l *serverLinks) CutClients(how Cut) (heal func()) { return l.clients.Cut(how) }

// CutPeers cuts the server from the others of its cluster. Inbound is what travels to it, whoever dialled.
func (l *serverLinks) CutPeers(how Cut) (heal func()) {
	var heals []func()
	for _, p := range l.accepted {
		heals = append(heals, p.Cut(how))
	}
	for _, p := range l.dialled {
		heals = append(heals, p.Cut(how.reversed()))
	}
	return func() {
		for _, heal := range heals {
			heal()
		}
	}
}
