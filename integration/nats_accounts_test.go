//go:build integration

package integration

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// startAccounts starts a server with the accounts that docs/security.md shows, and one password for all.
func startAccounts(t *testing.T, collection, password string) *teststack.NATS {
	examples := captures("```conf\n((?s:.*?))```", readDoc(t, "docs/security.md"))
	if len(examples) != 1 {
		t.Fatalf("docs/security.md has %d configurations", len(examples))
	}
	config := regexp.MustCompile(`\$[A-Z_]+_PASSWORD`).ReplaceAllString(examples[0], `"`+password+`"`)
	config = regexp.MustCompile(`\$[a-z]+`).ReplaceAllStringFunc(config, func(role string) string {
		p := natsPermissions(t, role[1:], collection)
		list := func(subjects []string) string { return `["` + strings.Join(subjects, `", "`) + `"]` }
		return fmt.Sprintf("{publish: %s, subscribe: %s}", list(p.Pub.Allow), list(p.Sub.Allow))
	})
	server := must.Get(teststack.StartNATS(t.TempDir(), teststack.NATSOptions{Config: config + "authorization { timeout: 30 }"}))
	t.Cleanup(server.Kill)
	return server
}

func TestATenantInItsOwnAccount(t *testing.T) {
	t.Parallel()
	const name, tenant = "acme-docs", "acme"
	ctx, password := t.Context(), rand.Text()
	server := startAccounts(t, name, password)
	as := func(user string, more ...string) []string {
		return append(append(stack.Env(name), "CAIRN_NATS="+server.URL, "CAIRN_NATS_USER="+user, "CAIRN_NATS_PASSWORD="+password), more...)
	}
	conn := must.Get(nats.Connect(server.URL, nats.UserInfo(tenant, password), nats.Timeout(teststack.Patience)))
	defer conn.Close()
	cairn := must.Get(client.New(client.Config{Conn: conn, Timeout: teststack.Patience}))
	defer cairn.Close()
	_, err := cairn.Status(ctx, name, client.Receipt{})
	must.Be(t, err, client.ErrUnavailable, "no query worker")

	d := &deployment{t: t, env: as("query")}
	workers := []monitored{d.start("query", "--shard", "0"), d.start("query", "--shard", "1")}
	_, err = cairn.Status(ctx, name, client.Receipt{})
	must.Be(t, err, client.ErrNotFound)
	d = deploy(t, name, as("operator"), "--shards", "2", "--partitions", "1")
	heard := map[string]bool{}
	must.Get(protocol.AwaitWorkers(ctx, conn, name, func(w protocol.Worker) (bool, error) {
		heard[w.ID] = true
		return len(heard) == len(workers), nil
	}))

	// Nothing is written yet, so these wait. One has heartbeats. The client's is sent again until a worker says that it has it.
	beats := must.Get(conn.SubscribeSync(conn.NewInbox()))
	must.OK(t, conn.PublishMsg(&nats.Msg{
		Subject: protocol.Subject(name, protocol.OpStatus), Reply: beats.Subject, Header: nats.Header{protocol.HeartbeatHeader: {"1"}},
		Data: fmt.Appendf(nil, `{"after": {"0": 1}, "timeout_ms": %d}`, teststack.Patience.Milliseconds()),
	}))
	replies, answered := must.Get(conn.SubscribeSync("_INBOX.*.*")), make(chan error)
	go func() {
		_, err := cairn.Get(ctx, name, client.Lookup{IDs: []string{"0"}, After: client.Receipt{Offsets: client.Offsets{0: 1}}})
		answered <- err
	}()
	for _, sub := range []*nats.Subscription{beats, beats, replies, replies} {
		if msg := must.Get(sub.NextMsg(teststack.Patience)); msg.Header.Get(protocol.WorkingHeader) == "" {
			t.Fatalf("got %+v, want an interim reply", msg)
		}
	}

	d.env = as("ingest")
	workers = append(workers, d.start("ingest"))
	d.env = as("builder")
	workers = append(workers, d.start("builder", "--every", "200ms"))
	d.env = as(tenant, "CAIRN_STORE=")
	d.load(0, 50)
	must.OK(t, <-answered)
	var status client.Status
	for status.Name == "" {
		if msg := must.Get(beats.NextMsg(teststack.Patience)); len(msg.Data) > 0 {
			must.OK(t, json.Unmarshal(msg.Data, &status))
		}
	}
	d.checkRows()
	d.env = as("operator")
	d.await(func(s collectionStatus) bool { return s.Rows == 50 && s.TailRows == 0 })
	for _, w := range workers {
		checkNoDenial(t, w.Log())
	}
}
