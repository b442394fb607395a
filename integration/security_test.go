//go:build integration

package integration

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/segmentio/kafka-go"

	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// secured is Kafka's TLS listener, with an S3 server and a NATS server that need TLS and a login.
type secured struct {
	t       *testing.T
	nats    *teststack.NATS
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
	return &secured{t: t, nats: nats, secrets: []string{s3.SecretKey, stack.Kafka.Password}, env: append(s3.Env(prefix),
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
	row := regexp.MustCompile(`(?ms)^### NATS$.*?^\| ` + role + ` \|(.*?)\|(.*?)\|$`).FindStringSubmatch(readDoc(s.t, "docs/security.md"))
	if row == nil {
		s.t.Fatalf("docs/security.md has no NATS permissions for %s", role)
	}
	var permissions jwt.Permissions
	for i, p := range []*jwt.Permission{&permissions.Pub, &permissions.Sub} {
		for _, subject := range captures("`([^`]+)`", row[i+1]) {
			p.Allow.Add(strings.ReplaceAll(subject, "NAME", collection))
		}
	}
	path, err := server.Credentials(permissions)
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

// grantKafka gives two users the ACLs that docs/kafka.md lists for ingest and for a writer.
func grantKafka(t *testing.T, collection string) {
	t.Helper()
	var acls []kafka.ACLEntry
	allow := func(user string, kind kafka.ResourceType, name string, pattern kafka.PatternType, op kafka.ACLOperationType) {
		acls = append(acls, kafka.ACLEntry{
			Principal: "User:" + user, Host: "*", PermissionType: kafka.ACLPermissionTypeAllow,
			ResourceType: kind, ResourceName: name, ResourcePatternType: pattern, Operation: op,
		})
	}
	topic := "cairn." + collection
	allow(teststack.KafkaRestricted, kafka.ResourceTypeTopic, topic, kafka.PatternTypeLiteral, kafka.ACLOperationTypeRead)
	allow(teststack.KafkaRestricted, kafka.ResourceTypeTopic, topic, kafka.PatternTypeLiteral, kafka.ACLOperationTypeDescribeConfigs)
	allow(teststack.KafkaRestricted, kafka.ResourceTypeTopic, topic+".rejected", kafka.PatternTypeLiteral, kafka.ACLOperationTypeWrite)
	allow(teststack.KafkaRestricted, kafka.ResourceTypeGroup, topic+".", kafka.PatternTypePrefixed, kafka.ACLOperationTypeRead)
	allow(teststack.KafkaWriter, kafka.ResourceTypeTopic, topic, kafka.PatternTypeLiteral, kafka.ACLOperationTypeWrite)
	allow(teststack.KafkaWriter, kafka.ResourceTypeTopic, topic, kafka.PatternTypeLiteral, kafka.ACLOperationTypeDescribeConfigs)
	admin := &kafka.Client{Addr: kafka.TCP(stack.Kafka.Addr)}
	reply, err := admin.CreateACLs(context.Background(), &kafka.CreateACLsRequest{ACLs: acls})
	if err == nil {
		err = errors.Join(reply.Errors...)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestTLSAndLeastPermissions(t *testing.T) {
	t.Parallel()
	const name = "secure"
	s := startSecured(t, name, teststack.NATSOptions{Credentials: true})
	operator := s.with(s.credentials(s.nats, "operator", name))
	grantKafka(t, name)
	d := deploy(t, name, operator, "--shards", "2")

	var workers []monitored
	for _, args := range [][]string{{"ingest"}, {"builder", "--every", "200ms"}, {"query", "--shard", "0"}, {"query", "--shard", "1"}} {
		d.env = s.with(s.credentials(s.nats, args[0], name), "CAIRN_KAFKA_USER="+teststack.KafkaRestricted)
		workers = append(workers, d.start(args[0], args[1:]...))
	}

	shell(t, nil, t.TempDir(), "echo not-arrow | "+tool(t, "kcat")+" -P -b "+stack.Kafka.Addr+" -t cairn."+name)
	d.env = s.with(s.credentials(s.nats, "client", name), "CAIRN_STORE=", "CAIRN_KAFKA_SASL=scram-sha-256", "CAIRN_KAFKA_USER="+teststack.KafkaWriter)
	d.load(0, 200)
	d.delete(0, 20)
	d.checkRows()
	s.refused(s.with(s.credentials(s.nats, "client", "other"), "CAIRN_STORE=", "CAIRN_TIMEOUT=2s"), "permission", "cairn", "get", name, "30")

	d.env = append(operator, "CAIRN_KAFKA_SASL=plain")
	d.await(func(s collectionStatus) bool { return s.Rejected == 1 && s.Rows == 180 && s.TailRows == 0 })
	for _, w := range workers {
		metrics, err := teststack.Fetch(w.addr, "/metrics")
		if err := errors.Join(err, w.Stop()); err != nil {
			t.Error(err)
		}
		s.checkNoSecret("a worker", metrics+w.Log())
		if log := strings.ToLower(w.Log()); strings.Contains(log, "violation") || strings.Contains(log, "authorization") {
			t.Errorf("a worker lacks a permission:\n%s", w.Log())
		}
	}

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
