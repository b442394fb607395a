package teststack

import (
	"context"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/internal/retry"
)

// A NATSCluster is three nats-servers. Every link to and between them runs through a Proxy.
type NATSCluster struct {
	Servers    []*NATSServer
	closeLinks context.CancelFunc
}

// A NATSServer is one server of a cluster. Its Addr and URL, which it also advertises, lead through a Proxy.
type NATSServer struct {
	*NATS
	serverLinks
	Direct string // a URL that no cut affects. Connect to it with nats.IgnoreDiscoveredServers
}

// Servers notice a silent route after about four seconds. A silent client has the usual minutes.
const natsClusterConfig = `server_name: %q
client_advertise: %q
cluster { name: cairn, listen: %q, advertise: %q, routes: [%s], ping_interval: "1s", ping_max: 3 }
`

// StartNATSCluster starts servers that keep their files in dir, and waits until messages pass between them.
func StartNATSCluster(dir string) (_ *NATSCluster, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	c := &NATSCluster{closeLinks: cancel}
	defer func() {
		if err != nil {
			c.Kill()
		}
	}()
	// Servers tell each other of their peers, and dial those too. Sending them to a dead end leaves one route
	// for each pair: the one from the later server to the earlier.
	deadEnd := newProxy(ctx, "")
	deadEnd.Cut(Reset)
	var routeAddrs []string
	for i := range clusterSize {
		addr := FreeAddr()
		s := &NATSServer{serverLinks: serverLinks{clients: newProxy(ctx, addr)}, Direct: "nats://" + addr}
		var routes []string
		for j, peer := range c.Servers {
			link := newProxy(ctx, routeAddrs[j])
			s.dialled, peer.accepted = append(s.dialled, link), append(peer.accepted, link)
			routes = append(routes, strconv.Quote("nats://"+link.Addr))
		}
		routeAddrs = append(routeAddrs, FreeAddr())
		name := "nats-" + strconv.Itoa(i+1)
		config := fmt.Sprintf(natsClusterConfig, name, s.clients.Addr, routeAddrs[i], deadEnd.Addr, strings.Join(routes, ", "))
		if s.NATS, err = startNATS(filepath.Join(dir, name), addr, NATSOptions{Config: config}); err != nil {
			return nil, err
		}
		s.Addr, s.URL = s.clients.Addr, "nats://"+s.clients.Addr
		c.Servers = append(c.Servers, s)
	}
	return c, Eventually(c.Whole)
}

// URL lists all servers, as CAIRN_NATS takes them.
func (c *NATSCluster) URL() string {
	var urls []string
	for _, s := range c.Servers {
		urls = append(urls, s.URL)
	}
	return strings.Join(urls, ",")
}

// Whole returns nil if a request and its reply pass between every two servers.
func (c *NATSCluster) Whole() error {
	var subjects []string
	for _, s := range c.Servers {
		conn, err := nats.Connect(s.Direct, nats.NoReconnect())
		if err != nil {
			return err
		}
		defer conn.Close()
		for _, subject := range subjects {
			request := func() error {
				_, err := conn.Request(subject, nil, time.Second)
				return err
			}
			// The first try can come before the subscription has spread.
			if err := retry.Quick.Do(context.Background(), retry.For(100*time.Millisecond, always), request); err != nil {
				return fmt.Errorf("a request from %s to a peer: %w", conn.ConnectedServerName(), err)
			}
		}
		subjects = append(subjects, nats.NewInbox())
		if _, err := conn.Subscribe(subjects[len(subjects)-1], func(m *nats.Msg) { _ = m.Respond(nil) }); err != nil {
			return err
		}
		if err := conn.Flush(); err != nil {
			return err
		}
	}
	return nil
}

// Kill ends the servers and their links.
func (c *NATSCluster) Kill() {
	for _, s := range c.Servers {
		s.Kill()
	}
	c.closeLinks()
}
