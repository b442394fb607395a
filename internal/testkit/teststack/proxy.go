package teststack

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"

	"github.com/cairn-search/cairn/internal/testkit/must"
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

	server string
	close  context.CancelFunc // ends the proxy and its connections

	mu      sync.Mutex
	cuts    map[*Cut]bool // they may overlap
	changed chan struct{} // closed and replaced when cuts changes
}

// newProxy passes connections on to server until it is closed. While the server is down, it resets them.
func newProxy(server string) *Proxy {
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	ctx, cancel := context.WithCancel(context.Background())
	p := &Proxy{Addr: listener.Addr().String(), server: server, close: cancel, cuts: map[*Cut]bool{}, changed: make(chan struct{})}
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
	p.change(func() { p.cuts[&how] = true })
	return func() { p.change(func() { delete(p.cuts, &how) }) }
}

func (p *Proxy) change(edit func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	edit()
	close(p.changed)
	p.changed = make(chan struct{})
}

func (p *Proxy) state() (cuts Cut, changed <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for cut := range p.cuts {
		cuts |= *cut
	}
	return cuts, p.changed
}

// await returns true once the cuts in force satisfy ok, or false when ctx ends.
func (p *Proxy) await(ctx context.Context, ok func(Cut) bool) bool {
	for ctx.Err() == nil {
		cuts, changed := p.state()
		if ok(cuts) {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return false
}

func (p *Proxy) awaitOpen(ctx context.Context, way Cut) bool {
	return p.await(ctx, func(cuts Cut) bool { return cuts&(way|Reset) == 0 })
}

func (p *Proxy) serve(ctx context.Context, client *net.TCPConn) {
	defer client.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		p.await(ctx, func(cuts Cut) bool { return cuts&Reset != 0 })
		cancel()
	}()
	// A handshake needs both directions.
	if !p.awaitOpen(ctx, BlackHole) {
		reset(client)
		return
	}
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
		cuts, _ := p.state()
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

// links are the proxies of one cluster.
type links []*Proxy

func (l *links) to(server string) *Proxy {
	*l = append(*l, newProxy(server))
	return (*l)[len(*l)-1]
}

func (l *links) close() {
	for _, p := range *l {
		p.close()
	}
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
