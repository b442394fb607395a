//go:build chaos

package chaos

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

// natsProxy stands before NATS for the workers that publish nothing but announcements. It loses every one
// about the collection called unannounced, and the others while loseAll is set. Neither end can tell.
// It passes each connection to the next server in turn.
type natsProxy struct {
	net.Listener
	servers []string
	dialled atomic.Int64
	loseAll atomic.Bool
	lost    atomic.Int64
}

func newNATSProxy(t *testing.T, servers []string) *natsProxy {
	p := &natsProxy{Listener: must.Get(net.Listen("tcp", "127.0.0.1:0")), servers: servers}
	t.Cleanup(func() { p.Close() })
	go func() {
		for {
			worker, err := p.Accept()
			if err != nil {
				return
			}
			go p.serve(worker)
		}
	}()
	return p
}

func (p *natsProxy) serve(worker net.Conn) {
	defer worker.Close()
	server, err := net.Dial("tcp", p.servers[p.dialled.Add(1)%int64(len(p.servers))])
	if err != nil {
		return
	}
	defer server.Close()
	go func() {
		hidePeers(worker, server)
		worker.Close()
	}()
	for from := bufio.NewReader(worker); ; {
		command, subject, err := readCommand(from)
		if err != nil {
			return
		}
		if subject != "" && (p.loseAll.Load() || protocol.CollectionOf(subject) == unannounced) {
			p.lost.Add(1)
		} else if _, err := server.Write(command); err != nil {
			return
		}
	}
}

// hidePeers copies what a server says, but for the addresses by which a worker could get round the proxy.
func hidePeers(worker io.Writer, server io.Reader) {
	for from := bufio.NewReader(server); ; {
		line, err := from.ReadBytes('\n')
		if err != nil {
			return
		}
		if bytes.HasPrefix(line, []byte("INFO ")) {
			line = bytes.Replace(line, []byte(`"connect_urls"`), []byte(`"hidden"`), 1)
		}
		if _, err := worker.Write(line); err != nil {
			return
		}
	}
}

// readCommand returns a client's next command, and its subject if it is "PUB subject size" and a payload.
func readCommand(from *bufio.Reader) (command []byte, subject string, _ error) {
	line, err := from.ReadBytes('\n')
	words := strings.Fields(string(line))
	if err != nil || len(words) < 3 || words[0] != "PUB" {
		return line, "", err
	}
	size, err := strconv.Atoi(words[len(words)-1])
	if err != nil {
		return nil, "", err
	}
	payload := make([]byte, size+len("\r\n"))
	_, err = io.ReadFull(from, payload)
	return append(line, payload...), words[1], err
}
