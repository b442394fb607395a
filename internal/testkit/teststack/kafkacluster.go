package teststack

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"
)

const (
	clusterSize  = 3
	controllerID = 100
)

// A KafkaCluster is three Apache Kafka brokers and a controller of their own. Topics have three replicas unless
// they ask for something else, and a write needs two. Leaders stay where an election has put them.
// Every link to and between the brokers runs through a Proxy.
type KafkaCluster struct {
	Brokers []*Broker // Brokers[i].ID is i

	controller     *Process
	controllerAddr string
	closeLinks     context.CancelFunc
}

// A Broker is one broker of a cluster. Start returns once the controller has let it in, which may be before it is in sync.
type Broker struct {
	*Process
	serverLinks
	ID     int32
	Addr   string // for clients; plain text, no login
	Direct string // a second listener, which no cut affects. Clients that begin there stay on such listeners

	controller *Proxy
}

// CutController cuts the broker from the controller, which soon elects other leaders. The broker does not hear of that.
func (b *Broker) CutController(how Cut) (heal func()) { return b.controller.Cut(how.reversed()) }

// A node advertises one address for each listener. So that each link can have its own proxy, every node has a
// listener for each broker: broker N calls its peers on PEERN, and the controller on CONTROLN.
//
// An election follows four seconds of silence, and a follower is dropped after four to six. Much less, and a busy
// machine has elections that no test asked for. Requests between nodes give up as quickly.
const clusterProperties = `listener.security.protocol.map=OPEN:PLAINTEXT,DIRECT:PLAINTEXT,CONTROLLER:PLAINTEXT,\
  PEER0:PLAINTEXT,PEER1:PLAINTEXT,PEER2:PLAINTEXT,CONTROL0:PLAINTEXT,CONTROL1:PLAINTEXT,CONTROL2:PLAINTEXT
default.replication.factor=3
min.insync.replicas=2
offsets.topic.replication.factor=3
transaction.state.log.replication.factor=3
transaction.state.log.min.isr=2
auto.leader.rebalance.enable=false
group.initial.rebalance.delay.ms=0
broker.heartbeat.interval.ms=500
broker.session.timeout.ms=4000
replica.lag.time.max.ms=4000
replica.socket.timeout.ms=4000
replica.fetch.backoff.ms=200
initial.broker.registration.timeout.ms=240000
`

const nodeProperties = `process.roles=%s
node.id=%d
controller.quorum.voters=%d@%s
controller.listener.names=%s
listeners=%s
advertised.listeners=%s
`

// listeners are a node's addresses, as it binds them and as others are to dial them.
type listeners struct{ bound, advertised []string }

func (l *listeners) add(name, bound, advertised string) {
	l.bound = append(l.bound, name+"://"+bound)
	l.advertised = append(l.advertised, name+"://"+advertised)
}

func (l *listeners) addLink(ctx context.Context, name string) *Proxy {
	addr := FreeAddr()
	link := newProxy(ctx, addr)
	l.add(name, addr, link.Addr)
	return link
}

func (l *listeners) properties(role string, id int32, controller, controllerListeners string) string {
	return clusterProperties + fmt.Sprintf(nodeProperties, role, id, controllerID, controller, controllerListeners,
		strings.Join(l.bound, ","), strings.Join(l.advertised, ","))
}

// StartKafkaCluster starts a cluster that keeps its files in dir, and waits until consumer groups work.
// Properties are more lines for every node's server.properties.
func StartKafkaCluster(dir string, properties ...string) (*KafkaCluster, error) {
	ctx, cancel := context.WithCancel(context.Background())
	c := &KafkaCluster{controllerAddr: FreeAddr(), closeLinks: cancel}
	if err := c.start(ctx, dir, strings.Join(properties, "\n")); err != nil {
		c.Kill()
		return nil, err
	}
	return c, nil
}

// start starts all the nodes at once. Their links last until ctx ends.
func (c *KafkaCluster) start(ctx context.Context, dir, extra string) error {
	var control listeners
	control.add("CONTROLLER", c.controllerAddr, c.controllerAddr)
	controlNames := "CONTROLLER"
	for id := range int32(clusterSize) {
		name := fmt.Sprint("CONTROL", id)
		controlNames += "," + name
		c.Brokers = append(c.Brokers, &Broker{ID: id, Direct: FreeAddr(), controller: control.addLink(ctx, name)})
	}
	var g errgroup.Group
	g.Go(func() (err error) {
		properties := control.properties("controller", controllerID, c.controllerAddr, controlNames)
		node := kafkaNode{dir: filepath.Join(dir, "controller"), properties: properties + extra, jvm: lightJVM}
		c.controller, err = node.start(func() error {
			_, err := ask[kmsg.Response](c.controllerAddr, kmsg.NewPtrApiVersionsRequest())
			return err
		})
		return err
	})
	for _, b := range c.Brokers {
		var l listeners
		l.add("DIRECT", b.Direct, b.Direct)
		b.clients = l.addLink(ctx, "OPEN")
		b.Addr = b.clients.Addr
		for _, peer := range c.Brokers {
			link := l.addLink(ctx, fmt.Sprint("PEER", peer.ID))
			if peer != b {
				b.accepted, peer.dialled = append(b.accepted, link), append(peer.dialled, link)
			}
		}
		properties := l.properties("broker", b.ID, b.controller.Addr, fmt.Sprint("CONTROL", b.ID))
		properties += fmt.Sprintf("inter.broker.listener.name=PEER%d\n", b.ID)
		node := kafkaNode{dir: filepath.Join(dir, fmt.Sprint("broker-", b.ID)), properties: properties + extra, jvm: lightJVM, broker: b}
		g.Go(func() (err error) {
			b.Process, err = node.start(b.ping)
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return Eventually(func() error { return errors.Join(pingCoordinator(c.Brokers[0].Direct), c.Whole()) })
}

// Addrs lists the brokers' addresses for clients.
func (c *KafkaCluster) Addrs() []string {
	var addrs []string
	for _, b := range c.Brokers {
		addrs = append(addrs, b.Addr)
	}
	return addrs
}

// Kill ends the brokers, the controller and their links.
func (c *KafkaCluster) Kill() {
	for _, b := range c.Brokers {
		b.Kill()
	}
	c.controller.Kill()
	c.closeLinks()
}
