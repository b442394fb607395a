package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/admin/repair"
	"github.com/cairn-search/cairn/internal/cli"
	"github.com/cairn-search/cairn/internal/cli/dev"
	"github.com/cairn-search/cairn/internal/collection/collectiontest"
	"github.com/cairn-search/cairn/internal/synth"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/stream"
)

// cairn runs a command on the collection, and checks its exit code and that it prints these texts.
func (c *subject) cairn(line string, code int, texts ...string) string {
	c.t.Helper()
	s := c.stack
	args := append(strings.Fields(line), c.Name, "--store", s.Store.Location, "--kafka", string(s.Kafka.Brokers), "--nats", fmt.Sprint(s.NATS.URL))
	var out, errs bytes.Buffer
	if got := cli.Main(c.t.Context(), args, &out, &errs); got != code {
		c.t.Fatalf("cairn %s exited with %d, want %d:\n%s%s", line, got, code, &out, &errs)
	}
	for _, text := range texts {
		if !strings.Contains(out.String()+errs.String(), text) {
			c.t.Errorf("cairn %s does not say %q:\n%s%s", line, text, &out, &errs)
		}
	}
	return out.String()
}

// The tests of this file are not parallel, since the command sets the process's logger.
func TestRepairOfASegmentThatOneShardNeeds(t *testing.T) {
	s := ownStack(t)
	c, vectors := s.create(t, index.Schema{Dim: 8}, 1, 2), synth.New(8, 1)
	c.put(numbered("a", vectors.Take(20))...)
	c.build()
	c.put(append(numbered("b", vectors.Take(20)), deletion("a1"), deletion("a2"), deletion("a3"))...)
	must.Get(s.Admin().Build(t.Context(), c.Name, admin.BuildOptions{Shards: []int{0}}))
	c.cairn("repair", 0, "nothing to repair")

	key := fmt.Sprintf("data/%s/%s/segments/00000/%020d.segment", c.Name, c.open().Catalog().ID, 1)
	collectiontest.Damage(t, filepath.Join(s.Store.Location, key))
	must.OK(t, s.Restart(t.Context(), dev.Query)) // which cannot load shard 1, and refuses the version
	c.cairn("verify", 1, key)

	var plan repair.Report
	must.OK(t, json.Unmarshal([]byte(c.cairn("repair --dry-run --json", 0, `"dry_run"`)), &plan))
	if len(plan.Steps) == 0 || plan.Steps[0].Key != key {
		t.Errorf("the plan is %+v", plan)
	}
	c.cairn("verify", 1)
	c.cairn("repair", 0, "offsets 1 to 1 of partition 0", "is repaired")
	c.cairn("verify", 0)
	c.delete("b1")
	c.inEveryState(func(v *view) { v.wantRows(append(c.ids(), "a1", "a2", "a3", "b1")...) })
}

func TestRepairAfterTheTopicWasReCreated(t *testing.T) {
	s := ownStack(t)
	c, vectors := s.create(t, index.Schema{Dim: 8}, 2, 2), synth.New(8, 1)
	c.put(numbered("a", vectors.Take(20))...)
	c.delete("a1", "a2")
	c.warm().status() // waits for ingest, since what is only in Kafka goes with the topic
	must.OK(t, s.kafka.DeleteTopic(t.Context(), c.Topic))
	must.OK(t, s.kafka.CreateTopic(t.Context(), c.Topic, stream.TopicOptions{Partitions: 2}))
	must.Eventually(t, "both partitions have stopped", func() bool { return len(c.open().Catalog().Rewound()) == 2 })
	taken := []index.Row{row("a2", vectors.Take(1)[0]...), row("new", vectors.Take(1)[0]...), deletion("a3")}
	must.Get(s.client.Put(t.Context(), c.Name, taken))
	c.expect(taken...)

	c.cairn("repair", 0, "partition 0 from offset 0, partition 1 from offset 0")
	c.written = client.Receipt{}
	c.put(numbered("b", vectors.Take(20))...)
	c.cairn("verify", 0)
	c.warmAndCold("tail", func(v *view) { v.wantRows(append(c.ids(), "a1", "a3")...) })

	cat := c.open().Catalog()
	must.OK(t, os.Remove(filepath.Join(s.Store.Location, cat.PartKey(cat.ServingPart(1)))))
	c.cairn("repair", 1, "Missing: "+cat.PartKey(cat.ServingPart(1)), "cannot be repaired")
	c.cairn("repair --from "+filepath.Join(s.dir, "absent"), 1, "--from", "absent")
	c.cairn("repair --from "+filepath.Join(s.dir, "cache"), 0, "restore")
	c.cairn("verify", 0)
}
