//go:build integration

package integration

import (
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/objectstore"
	"github.com/cairn-search/cairn/stream"
)

// secured is Kafka's TLS listener, with an S3 server and a NATS server that need TLS and a login.
type secured struct {
	t       *testing.T
	nats    *teststack.NATS
	s3      *teststack.S3
	env     []string // all but the NATS login
	secrets []string
}

func startSecured(t *testing.T, prefix string, login teststack.NATSOptions) *secured {
	t.Helper()
	s3, err := teststack.StartS3(t.TempDir(), stack.Certs)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s3.Kill)
	login.Certs = stack.Certs
	nats, err := teststack.StartNATS(t.TempDir(), login)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(nats.Kill)
	ca := stack.Certs.CAFile
	return &secured{t: t, nats: nats, s3: s3, secrets: []string{s3.SecretKey, stack.Kafka.Password}, env: append(s3.Env(prefix),
		"CAIRN_S3_CA="+ca, "CAIRN_NATS="+nats.URL, "CAIRN_NATS_CA="+ca, "CAIRN_LOG_LEVEL=debug", "XDG_CACHE_HOME="+t.TempDir(),
		"CAIRN_KAFKA="+stack.Kafka.SASLAddr, "CAIRN_KAFKA_CA="+ca, "CAIRN_KAFKA_SASL=scram-sha-512",
		"CAIRN_KAFKA_USER="+teststack.KafkaAdmin, "CAIRN_KAFKA_PASSWORD="+stack.Kafka.Password,
	)}
}

func (s *secured) with(settings ...string) []string { return slices.Concat(s.env, settings) }

// secret returns a new value that must never be printed.
func (s *secured) secret() string {
	s.secrets = append(s.secrets, rand.Text())
	return s.secrets[len(s.secrets)-1]
}

func (s *secured) checkNoSecret(what, text string) {
	s.t.Helper()
	for _, secret := range s.secrets {
		if strings.Contains(text, secret) {
			s.t.Errorf("%s shows the secret %s:\n%s", what, secret, text)
		}
	}
}

// refused requires a program to exit with 1, say why, and keep the secrets.
func (s *secured) refused(env []string, reason, program string, args ...string) {
	s.t.Helper()
	r := teststack.Run(s.t, env, teststack.Program(s.t, program), args...)
	if r.Code != 1 || !regexp.MustCompile("(?i)"+reason).MatchString(r.Stderr) {
		s.t.Errorf("%s %q: exit %d, want 1 and %q:\n%s", program, args, r.Code, reason, r.Stderr)
	}
	s.checkNoSecret(program, r.Stdout+r.Stderr)
}

// credentials returns a setting for a user with just the permissions that docs/security.md gives the role.
func (s *secured) credentials(server *teststack.NATS, role, collection string) string {
	s.t.Helper()
	path, err := server.Credentials(natsPermissions(s.t, role, collection))
	if err != nil {
		s.t.Fatal(err)
	}
	file, err := os.ReadFile(path)
	if err != nil {
		s.t.Fatal(err)
	}
	s.secrets = append(s.secrets, regexp.MustCompile(`(?m)^SU[A-Z2-7]+$`).FindString(string(file)))
	return "CAIRN_NATS_CREDS=" + path
}

func TestTLSAndLeastPermissions(t *testing.T) {
	t.Parallel()
	const name = "secure"
	s := startSecured(t, name, teststack.NATSOptions{Credentials: true})
	b, dir := newBroker(t), t.TempDir()
	operator := s.with(s.credentials(s.nats, "operator", name))
	operate := func(command string, args ...string) string {
		t.Helper()
		r := teststack.Run(t, append(operator, b.kafkaUser("cairn "+command, name)), teststack.Program(t, "cairn"), append([]string{command, name}, args...)...)
		if r.Code != 0 {
			t.Fatalf("cairn %s: exit %d\n%s", command, r.Code, r.Stderr)
		}
		checkNoDenial(t, r.Stdout+r.Stderr)
		return r.Stdout
	}
	d := deploy(t, name, append(operator, b.kafkaUser("cairn create", name)), "--shards", "2", "--partitions", "4")

	var workers []monitored
	for _, args := range [][]string{{"ingest"}, {"builder", "--every", "200ms"}, {"query", "--shard", "0"}, {"query", "--shard", "1"}} {
		d.env = s.with(s.credentials(s.nats, args[0], name), "CAIRN_KAFKA_USER=nobody")
		if args[0] == "ingest" {
			d.env = append(d.env, b.kafkaUser("ingest", name))
		}
		workers = append(workers, d.start(args[0], args[1:]...))
	}

	shell(t, nil, t.TempDir(), "echo not-arrow | "+tool(t, "kcat")+" -P -b "+stack.Kafka.Addr+" -t cairn."+name)
	d.env = s.with(s.credentials(s.nats, "client", name), "CAIRN_STORE=", b.kafkaUser("cairn load", name))
	d.load(0, 200)
	d.delete(0, 20)
	d.checkRows()
	// These use the other subjects of a client. The row's escapes make its reply come in parts.
	large := fmt.Sprintf(`{"id": "large", "vector": [1%s], "text": "%s"}`, strings.Repeat(",0", deploymentDim-1), strings.Repeat("é<", 170<<10))
	must.OK(t, os.WriteFile(filepath.Join(dir, "large.jsonl"), []byte(large), 0o600))
	d.cairn("load", filepath.Join(dir, "large.jsonl"))
	if rows := d.cairn("rows", "--filter", `{"id": "large"}`); strings.Count(rows, "é<") != 170<<10 {
		t.Errorf("the large row came back as %d bytes", len(rows))
	}
	d.cairn("delete", "--filter", `{"text": {"$exists": true}}`)
	s.refused(s.with(s.credentials(s.nats, "client", "other"), "CAIRN_STORE=", "CAIRN_TIMEOUT=2s"), "permission", "cairn", "get", name, "30")

	d.env = append(operator, "CAIRN_KAFKA_SASL=plain")
	d.await(func(s collectionStatus) bool { return s.Rejected == 1 && s.Rows == 180 && s.TailRows == 0 })
	operate("status")
	if rejects := operate("rejects"); !strings.Contains(rejects, "Arrow") {
		t.Errorf("the rejects are %q", rejects)
	}

	for _, w := range workers {
		metrics, err := teststack.Fetch(w.addr, "/metrics")
		if err := errors.Join(err, w.Stop()); err != nil {
			t.Error(err)
		}
		s.checkNoSecret("a worker", metrics+w.Log())
		checkNoDenial(t, w.Log())
	}

	// With its snapshots gone, the collection is built again from Kafka.
	access := s.s3.Config()
	access.TLS = &tls.Config{RootCAs: stack.Certs.Client.RootCAs}
	store := must.Get(objectstore.Open("s3://"+teststack.Bucket+"/"+name, access))
	for object, err := range store.List(t.Context(), "data/", "") {
		must.OK(t, err)
		if strings.HasSuffix(object.Key, ".index") || strings.HasSuffix(object.Key, ".segment") {
			must.OK(t, store.Delete(t.Context(), object.Key))
		}
	}
	if report := operate("repair"); !strings.Contains(report, "Kafka") {
		t.Errorf("the repair did not read Kafka: %s", report)
	}

	// A partition that stops is the one thing that has ingest announce a catalog.
	const topic = "cairn." + name
	b.trim(topic, 0, must.Get(b.kafka.Produce(t.Context(), topic, 0, stream.Record{})))
	login := strings.TrimPrefix(s.credentials(s.nats, "builder", name), "CAIRN_NATS_CREDS=")
	conn := must.Get(nats.Connect(s.nats.URL, nats.UserCredentials(login), nats.RootCAs(stack.Certs.CAFile), nats.Timeout(teststack.Patience)))
	defer conn.Close()
	announcements := must.Get(conn.SubscribeSync("cairn.v1.*.catalog"))
	must.OK(t, conn.Flush())
	must.OK(t, workers[0].Start())
	must.Get(announcements.NextMsg(teststack.Patience))
	workers[0].Kill()

	operate("drop", "--yes")
	b.eventually(func() error {
		if _, err := b.kafka.Partitions(t.Context(), topic); !errors.Is(err, stream.ErrNoTopic) {
			return fmt.Errorf("the topic is left: %w", err)
		}
		return nil
	})

	stranger, err := teststack.StartNATS(t.TempDir(), teststack.NATSOptions{Credentials: true})
	if err != nil {
		t.Fatal(err)
	}
	stranger.Kill()
	for _, env := range [][]string{s.env, s.with(s.credentials(stranger, "query", name))} {
		s.refused(env, "authorization", "query")
		s.refused(env, "authorization", "cairn", "get", name, "30")
	}
}

func TestTokenAndWrongCredentials(t *testing.T) {
	t.Parallel()
	const name = "token"
	token := rand.Text()
	s := startSecured(t, name, teststack.NATSOptions{Token: token})
	s.secrets = append(s.secrets, token)
	anonymous := s.env
	s.env = s.with("CAIRN_NATS_TOKEN=" + token)

	d := deploy(t, name, s.with("CAIRN_KAFKA="+stack.Kafka.MTLSAddr, "CAIRN_KAFKA_SASL=", "CAIRN_KAFKA_USER=", "CAIRN_KAFKA_PASSWORD=",
		"CAIRN_KAFKA_CERT="+stack.Certs.CertFile, "CAIRN_KAFKA_KEY="+stack.Certs.KeyFile))
	ingest, query := d.start("ingest"), d.start("query")
	d.load(0, 50)
	d.checkRows()
	s.checkNoSecret("a worker", ingest.Log()+query.Log())

	foreign, err := teststack.NewCerts(filepath.Join(t.TempDir(), "foreign"))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ setting, reason string }{
		{"CAIRN_NATS_TOKEN=" + s.secret(), "authorization"},
		{"CAIRN_KAFKA_PASSWORD=" + s.secret(), "authentication|password"},
		{"AWS_SECRET_ACCESS_KEY=" + s.secret(), "denied"},
		{"CAIRN_NATS_CA=" + foreign.CAFile, "certificate"},
		{"CAIRN_KAFKA_CA=" + foreign.CAFile, "certificate"},
		{"CAIRN_S3_CA=" + foreign.CAFile, "certificate"},
	} {
		s.refused(s.with(c.setting), c.reason, "ingest")
		s.refused(s.with(c.setting), c.reason, "cairn", "status", name)
	}
	inURL := append(anonymous, "CAIRN_NATS=tls://user:"+s.secret()+"@"+s.nats.Addr)
	s.refused(inURL, "authorization", "builder")

	for _, program := range []string{"cairn", "ingest", "builder", "query"} {
		r := teststack.Run(t, slices.Concat(s.env, inURL, []string{"CAIRN_NATS_PASSWORD=" + s.secret()}), teststack.Program(t, program), "--help")
		if r.Code != 0 || !strings.Contains(r.Stdout, "--nats-token") {
			t.Errorf("%s --help: exit %d\n%s%s", program, r.Code, r.Stdout, r.Stderr)
		}
		s.checkNoSecret(program+" --help", r.Stdout+r.Stderr)
	}
}

func TestTheAdminSubjectsWithTheirLeastPermissions(t *testing.T) {
	t.Parallel()
	const name = "managed"
	s := startSecured(t, name, teststack.NATSOptions{Credentials: true})
	connect := func(role string, timeout time.Duration) *client.Client {
		login := strings.TrimPrefix(s.credentials(s.nats, role, name), "CAIRN_NATS_CREDS=")
		c := must.Get(client.New(client.Config{NATS: s.nats.URL, Timeout: timeout, NATSOptions: []nats.Option{
			nats.UserCredentials(login), nats.RootCAs(stack.Certs.CAFile), nats.Timeout(teststack.Patience),
		}}))
		t.Cleanup(c.Close)
		return c
	}
	manager, reader := connect("manager", teststack.Patience), connect("client", teststack.Patience)
	d := &deployment{t: t, name: name, env: s.with(s.credentials(s.nats, "query", name))}
	d.start("query")
	d.env = s.with(s.credentials(s.nats, "ingest with", name), newBroker(t).kafkaUser("ingest --admin", name))
	plain := d.start("ingest")
	if _, err := manager.List(t.Context()); !errors.Is(err, client.ErrUnavailable) {
		t.Fatalf("without --admin: %v", err)
	}
	must.OK(t, plain.Stop())

	ingest := d.start("ingest", "--admin")
	if made := must.Get(manager.Create(t.Context(), name, client.CreateOptions{Dim: 2})); made.Warnings != nil {
		t.Errorf("create warns: %q", made.Warnings)
	}
	must.Get(reader.Open(t.Context(), name))
	if _, err := connect("client", time.Second).Drop(t.Context(), name, client.DropOptions{}); err == nil {
		t.Error("a client dropped the collection")
	}
	if all := must.Get(manager.List(t.Context())); len(all) != 1 {
		t.Errorf("the list is %v", all)
	}
	if dropped := must.Get(manager.Drop(t.Context(), name, client.DropOptions{})); !dropped.TopicDeleted || dropped.Warnings != nil {
		t.Errorf("drop replies %+v", dropped)
	}
	must.OK(t, ingest.Stop())
	checkNoDenial(t, ingest.Log())
}
