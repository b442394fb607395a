//go:build chaos

package chaos

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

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

// A node is a worker or a server. One fault at a time works on it.
type node struct {
	*teststack.Process
	name, role string
	busy       chan struct{}

	// Workers only.
	http, cache string
	store       *proxy
	log         string
	env, args   []string
}

// cluster is the deployment under test.
type cluster struct {
	*teststack.Stack
	env     []string
	workers []*node
	servers []*node
	cleanup *cleanup
	// announcements carries the NATS traffic of ingest and the builders.
	announcements *natsProxy
}

// startCluster creates the collections and starts the workers with the programs in bin.
func startCluster(t *testing.T, bin string) *cluster {
	stack, err := teststack.Start(teststack.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		stack.Kill()
		if t.Failed() {
			t.Log("logs and data are kept in", stack.Dir)
		} else {
			stack.Close()
		}
	})
	c := &cluster{Stack: stack, env: append(stack.Env(name), "XDG_CACHE_HOME="+stack.Dir), cleanup: newCleanup()}
	for role, p := range map[string]*teststack.Process{"kafka": stack.Kafka.Process, "s3": stack.S3.Process, "nats": stack.NATS.Process} {
		c.servers = append(c.servers, &node{Process: p, name: role, role: role, busy: make(chan struct{}, 1)})
	}
	c.announcements = newNATSProxy(t, stack.NATS.Addr)
	for _, name := range append([]string{name}, sleeperNames...) {
		created := teststack.Run(t, c.env, filepath.Join(bin, "cairn"),
			"create", name, "--dim", strconv.Itoa(dim), "--partitions", strconv.Itoa(partitions), "--shards", strconv.Itoa(shards))
		if created.Code != 0 {
			t.Fatalf("cairn create: %+v", created)
		}
	}
	for _, replica := range []string{"a", "b"} {
		c.addWorker(t, bin, "ingest", replica, "--session-timeout", groupTimeout.String())
		c.addWorker(t, bin, "builder", replica, "--every", "1s", "--keep-versions", "2", "--grace", grace.String(), "--rollback-hold", "2s", "--threads", "1")
		for shard := range shards {
			c.addWorker(t, bin, "query", strconv.Itoa(shard)+replica, "--shard", strconv.Itoa(shard))
		}
	}
	for _, n := range c.workers {
		if err := n.awaitReady(); err != nil {
			t.Fatal(err)
		}
	}
	return c
}

func (c *cluster) addWorker(t *testing.T, bin, role, suffix string, args ...string) {
	n := &node{name: role + "-" + suffix, role: role, busy: make(chan struct{}, 1), http: teststack.FreeAddr(), store: newProxy(c.S3.Addr, c.cleanup)}
	n.cache, n.log, n.args = filepath.Join(c.Dir, n.name+".cache"), filepath.Join(c.Dir, n.name+".log"), args
	n.env = append(slices.Clone(c.env), "CAIRN_S3_ENDPOINT="+n.store.URL, "CAIRN_CACHE_DIR="+n.cache, "CAIRN_HTTP="+n.http, "CAIRN_POLL=500ms")
	n.env = append(n.env, "CAIRN_SLEEP_AFTER="+sleepAfter.String()) // as a flag, the released programs would refuse it
	if slices.Contains(writing, role) {
		n.env = append(n.env, "CAIRN_NATS=nats://"+c.announcements.Addr().String())
	}
	if err := n.spawn(filepath.Join(bin, role)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		n.Kill()
		n.store.Close()
	})
	c.workers = append(c.workers, n)
}

// spawn starts a worker as this program. It keeps its address, its log and its disk cache.
func (n *node) spawn(program string) error {
	p, err := teststack.Spawn(n.log, n.env, append([]string{program}, n.args...)...)
	if err == nil {
		n.Process = p
	}
	return err
}

// nodes returns the workers and servers that have one of these roles.
func (c *cluster) nodes(roles ...string) []*node {
	return slices.DeleteFunc(slices.Concat(c.workers, c.servers), func(n *node) bool { return !slices.Contains(roles, n.role) })
}

func (n *node) ready() error {
	_, err := teststack.Fetch(n.http, "/readyz")
	return err
}

func (n *node) awaitReady() error { return n.Await(n.ready) }

// revive starts a killed worker, with its disk cache or on an empty disk. Like
// any supervisor it tries again, as a worker may refuse to start during an outage.
func (n *node) revive(cold bool) error {
	if cold {
		if err := os.RemoveAll(n.cache); err != nil {
			return err
		}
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
