//go:build chaos

package chaos

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const (
	name   = "chaos"
	shards = 2

	// These are far below their defaults, so that a pause of seconds outlasts them.
	groupTimeout = 2 * time.Second
	grace        = time.Second
	sleepAfter   = time.Second
)

// A node is what one fault at a time works on: a worker, a server, or something that has no process of its own.
type node struct {
	*teststack.Process
	name, role string
	busy       sync.Mutex

	nats *teststack.NATSServer // for a NATS server

	// Workers only.
	http, cache string
	store       *proxy
	log         string
	env, args   []string
}

// cluster is the deployment under test.
type cluster struct {
	dir   string
	kafka *teststack.KafkaCluster
	nats  *teststack.NATSCluster
	s3    *teststack.S3

	python *python
	// releasedPython has the release's client, if there is an upgrade.
	releasedPython *python
	env            []string
	workers        []*node
	others         []*node
	// retiring has the query workers of the release, until an upgrade has stopped them.
	retiring []*node
	cleanup  *cleanup
	// announcements carries the NATS traffic of ingest and the builders.
	announcements *natsProxy
}

// startCluster starts the servers, and then the workers. Given the folder of a release's programs, it starts
// those instead. Their query workers are then nodes of their own, since an upgrade starts ours beside them.
func startCluster(t *testing.T, release string) *cluster {
	bin := cmp.Or(release, must.Get(teststack.Binaries()))
	c := &cluster{dir: must.Get(os.MkdirTemp("", "cairn-chaos-")), cleanup: newCleanup()}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("logs and data are kept in", c.dir)
		} else {
			os.RemoveAll(c.dir)
		}
	})
	c.startServers(t)
	c.python = startPython(t, c, must.Get(teststack.Root()), "python.log")
	if release != "" {
		c.releasedPython = startPython(t, c, filepath.Dir(release), "python-old.log")
	}
	for _, name := range append([]string{name}, sleeperNames...) {
		c.create(t, bin, name)
	}
	must.OK(t, c.kafka.Configure(topicOf(producersTime), "message.timestamp.type", "CreateTime"))
	var started []*node
	for _, replica := range []string{"a", "b"} {
		ingest := c.newWorker(t, "ingest", replica, "--session-timeout", groupTimeout.String())
		builder := c.newWorker(t, "builder", replica, "--every", "1s", "--keep-versions", "2", "--grace", grace.String(), "--rollback-hold", "2s", "--threads", "1")
		c.workers, started = append(c.workers, ingest, builder), append(started, ingest, builder)
		for shard := range shards {
			suffix, args := strconv.Itoa(shard)+replica, []string{"--shard", strconv.Itoa(shard)}
			query := c.newWorker(t, "query", suffix, args...)
			c.workers = append(c.workers, query)
			if release != "" {
				query = c.newWorker(t, "query", suffix+"-old", args...)
				c.retiring = append(c.retiring, query)
			}
			started = append(started, query)
		}
	}
	for _, n := range started {
		must.OK(t, n.spawn(filepath.Join(bin, n.role)))
	}
	for _, n := range started {
		must.OK(t, n.awaitReady())
	}
	return c
}

func (c *cluster) startServers(t *testing.T) {
	var err error
	c.kafka, err = teststack.StartKafkaCluster(filepath.Join(c.dir, "kafka"))
	must.OK(t, err)
	t.Cleanup(c.kafka.Kill)
	c.nats, err = teststack.StartNATSCluster(filepath.Join(c.dir, "nats"))
	must.OK(t, err)
	t.Cleanup(c.nats.Kill)
	c.s3, err = teststack.StartS3(filepath.Join(c.dir, "s3"), nil)
	must.OK(t, err)
	t.Cleanup(c.s3.Kill)

	c.env = append(c.s3.Env(name), "CAIRN_NATS="+c.nats.URL(), "CAIRN_KAFKA="+strings.Join(c.kafka.Addrs(), ","), "XDG_CACHE_HOME="+c.dir)
	// All brokers are one node, so that the cluster is whole before each fault, and Kafka has no excuse to lose a write.
	for _, role := range []string{"kafka", "announcements", "producer"} {
		c.others = append(c.others, &node{name: role, role: role})
	}
	c.others = append(c.others, &node{Process: c.s3.Process, name: "s3", role: "s3"})
	var addrs []string
	for i, s := range c.nats.Servers {
		c.others = append(c.others, &node{Process: s.Process, name: fmt.Sprint("nats-", i+1), role: "nats", nats: s})
		addrs = append(addrs, s.Addr)
	}
	c.announcements = newNATSProxy(t, addrs)
}

func (c *cluster) create(t *testing.T, bin, name string) {
	created := teststack.Run(t, c.env, filepath.Join(bin, "cairn"),
		"create", name, "--dim", strconv.Itoa(dim), "--partitions", strconv.Itoa(partitions), "--shards", strconv.Itoa(shards))
	if created.Code != 0 {
		t.Fatalf("cairn create: %+v", created)
	}
}

func topicOf(collection string) string { return "cairn." + collection }

// newWorker prepares a worker, which spawn starts.
func (c *cluster) newWorker(t *testing.T, role, suffix string, args ...string) *node {
	n := &node{name: role + "-" + suffix, role: role, http: teststack.FreeAddr(), store: newProxy(c.s3.Addr, c.cleanup)}
	n.cache, n.log, n.args = filepath.Join(c.dir, n.name+".cache"), filepath.Join(c.dir, n.name+".log"), args
	n.env = append(slices.Clone(c.env), "CAIRN_S3_ENDPOINT="+n.store.URL, "CAIRN_CACHE_DIR="+n.cache, "CAIRN_HTTP="+n.http, "CAIRN_POLL=500ms")
	n.env = append(n.env, "CAIRN_SLEEP_AFTER="+sleepAfter.String())
	if slices.Contains(writing, role) {
		n.env = append(n.env, "CAIRN_NATS=nats://"+c.announcements.Addr().String())
	}
	t.Cleanup(func() {
		if n.Process != nil {
			n.Kill()
		}
		n.store.Close()
	})
	return n
}

// spawn starts a worker as this program. It keeps its address, its log and its disk cache.
func (n *node) spawn(program string) error {
	p, err := teststack.SpawnPiped(n.log, n.env, append([]string{program}, n.args...)...)
	if err == nil {
		n.Process = p
	}
	return err
}

// nodes returns the nodes that have one of these roles.
func (c *cluster) nodes(roles ...string) []*node {
	return slices.DeleteFunc(slices.Concat(c.workers, c.others), func(n *node) bool { return !slices.Contains(roles, n.role) })
}

func (n *node) ready() error {
	_, err := teststack.Fetch(n.http, "/readyz")
	return err
}

func (n *node) awaitReady() error { return n.Await(n.ready) }

// revive starts a killed worker or server. Like any supervisor it tries again, as a worker may refuse to start
// during an outage.
func (n *node) revive() error {
	if n.http == "" {
		return n.Start()
	}
	return teststack.Eventually(func() error {
		if !n.Running() {
			if err := n.Start(); err != nil {
				return err
			}
		}
		if err := n.ready(); err != nil {
			return fmt.Errorf("%s is not ready: %w", n.name, err)
		}
		return nil
	})
}
