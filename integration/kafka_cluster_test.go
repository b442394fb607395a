//go:build integration

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// TestKafkaCluster runs on three real brokers. Its parts take turns, since each breaks the cluster.
func TestKafkaCluster(t *testing.T) {
	t.Parallel()
	cluster, err := teststack.StartKafkaCluster(t.TempDir(), "default.replication.factor=1")
	must.OK(t, err)
	t.Cleanup(cluster.Kill)
	for name, part := range map[string]func(*testing.T, *teststack.KafkaCluster){
		"defaults": clusterDefaults, "cut-off leader": clusterCutOffLeader, "frozen leader": clusterFrozenLeader, "unclean election": clusterUncleanElection,
	} {
		must.OK(t, teststack.Eventually(cluster.Whole))
		t.Run(name, func(t *testing.T) { part(t, cluster) })
	}
}

// pipeLedBy makes a collection with one partition on these brokers, of which the first leads.
func pipeLedBy(t *testing.T, cluster *teststack.KafkaCluster, name string, settings map[string]string, replicas ...int32) *kafkaPipe {
	must.OK(t, cluster.CreateTopic("cairn."+name, [][]int32{replicas}, settings))
	return newKafkaPipeAt(t, name, 1, cluster.Addrs()...)
}

func (b broker) topicSettings(topic string) map[string]string {
	req := kmsg.NewPtrDescribeConfigsRequest()
	req.Resources = []kmsg.DescribeConfigsRequestResource{{ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: topic}}
	res, err := req.RequestWith(b.Context(), b.admin)
	must.OK(b, err)
	settings := map[string]string{}
	for _, c := range res.Resources[0].Configs {
		if c.Source == kmsg.ConfigSourceDynamicTopicConfig {
			settings[c.Name] = *c.Value
		}
	}
	return settings
}

func clusterDefaults(t *testing.T, cluster *teststack.KafkaCluster) {
	b, env := newBrokerAt(t, cluster.Addrs()...), append(stack.Env("cluster-defaults"), "CAIRN_KAFKA="+cluster.Brokers[0].Addr)
	teststack.Cairn(t, env, "create", "cluster-defaults", "--dim", "2")
	b.eventually(func() error {
		p, err := cluster.Partition("cairn.cluster-defaults", 0)
		settings := b.topicSettings("cairn.cluster-defaults")
		if err != nil || len(p.Replicas) != 3 || settings["min.insync.replicas"] != "2" {
			return fmt.Errorf("partition %+v with %v: %w", p, settings, err)
		}
		return nil
	})
	res := teststack.Run(t, env, teststack.Program(t, "cairn"), "create", "cluster-frail", "--dim", "2", "--replicas", "1")
	if res.Code != 0 || !strings.Contains(res.Stderr, "has one replica") {
		t.Errorf("create with one replica gave %+v", res)
	}
}

// The leader, which is also the first seed, loses only its link to the controller.
func clusterCutOffLeader(t *testing.T, cluster *teststack.KafkaCluster) {
	old := cluster.Brokers[0]
	awake, asleep := pipeLedBy(t, cluster, "cluster-awake", nil, 0, 1, 2), pipeLedBy(t, cluster, "cluster-asleep", nil, 0, 1, 2)
	first, metrics := awake.ingest(), teststack.FreeAddr()
	asleep.ingest("--sleep-after", "100ms", "--http", metrics)
	for _, p := range []*kafkaPipe{awake, asleep} {
		p.write(0)
		p.check()
	}
	asleep.awaitMetric(metrics, "cairn_ingest_sleeping_collections 1")

	defer old.CutController(teststack.BlackHole)()
	for _, p := range []*kafkaPipe{awake, asleep} {
		_, err := cluster.AwaitLeader(p.topic, 0, old)
		must.OK(t, err)
		p.write(0) // with a client that last wrote to the old leader
		p.check()
	}

	// From here on, programs know only the old leader's address.
	awake.env = append(awake.env, "CAIRN_KAFKA="+old.Addr)
	must.OK(t, first.Stop())
	awake.write(0)
	awake.awaitStatus("messages wait in Kafka (1)")
	awake.ingest()
	awake.checkSettled()
}

func (b broker) awaitMetric(addr, line string) {
	b.Helper()
	b.eventually(func() error {
		page, err := teststack.Fetch(addr, "/metrics")
		if err == nil && !strings.Contains(page, line+"\n") {
			err = fmt.Errorf("the metrics lack %q", line)
		}
		return err
	})
}

// The leader freezes in the middle of a load.
func clusterFrozenLeader(t *testing.T, cluster *teststack.KafkaCluster) {
	p, leader := pipeLedBy(t, cluster, "cluster-frozen", nil, 1, 0, 2), cluster.Brokers[1]
	p.ingest()
	// So many rows make several messages, and the load reads them from a pipe as it goes.
	const half = 20_000
	rows := func(from int) []byte {
		var text []byte
		for id := from; id < from+half; id++ {
			text = fmt.Appendf(text, "{\"id\": %d, \"vector\": [%s0.1]}\n", id, strings.Repeat("0,", 63))
		}
		return text
	}
	pipe := filepath.Join(t.TempDir(), "rows.jsonl")
	must.OK(t, syscall.Mkfifo(pipe, 0o600))
	load := teststack.Worker(t, p.env, "cairn", "load", p.name, pipe)
	w, err := os.OpenFile(pipe, os.O_RDWR, 0)
	must.OK(t, err)
	defer w.Close()
	_, err = w.Write(rows(0))
	must.OK(t, err)
	p.eventually(func() error {
		spans, err := p.kafka.Offsets(t.Context(), p.topic)
		if err == nil && spans[0].End == 0 {
			err = fmt.Errorf("the load has written nothing: %s", load.Tail())
		}
		return err
	})

	must.OK(t, leader.Signal(syscall.SIGSTOP))
	defer leader.Signal(syscall.SIGCONT)
	go func() {
		w.Write(rows(half)) // a failure shows in the count
		w.Close()
	}()
	must.OK(t, load.Wait())
	status, err := p.client.Status(t.Context(), p.name, client.Receipt{})
	if err != nil || status.Rows != 2*half {
		t.Errorf("got %+v, %v", status, err)
	}
}

// A replica that lacks acknowledged messages becomes the leader, and gives their offsets to others.
func clusterUncleanElection(t *testing.T, cluster *teststack.KafkaCluster) {
	old, behind := cluster.Brokers[2], cluster.Brokers[0]
	p := pipeLedBy(t, cluster, "cluster-unclean", map[string]string{"unclean.leader.election.enable": "true", "min.insync.replicas": "1"}, old.ID, behind.ID)
	ingest := p.ingest()
	p.write(0, 0)
	defer old.CutPeers(teststack.Reset)()
	p.write(0, 0) // once the follower has been dropped
	p.check()
	must.OK(t, ingest.Stop())

	defer old.CutController(teststack.Reset)()
	defer old.CutClients(teststack.Reset)()
	_, err := cluster.AwaitLeader(p.topic, 0, old)
	must.OK(t, err)
	p.write(0, 0)
	// The offsets are as they were, so only the epoch shows that two writes wait.
	p.awaitStatus("lacks those from offset 2 to 3")
	p.write(0)
	must.OK(t, ingest.Start())
	p.awaitStatus("cairn repair")
	teststack.Cairn(t, p.env, "repair", p.name)
	p.checkSettled()
}
