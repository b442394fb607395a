package config_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/testkit/must"
)

const secret = "hunter2"

var discard = slog.New(slog.DiscardHandler)

func startNATS(t *testing.T, port int, adjust ...func(*server.Options)) *embedded.NATS {
	t.Helper()
	s, err := embedded.StartNATS(port, adjust...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func TestSettingsPrintWithoutSecrets(t *testing.T) {
	settings := []any{
		config.NATS{URL: "nats://ann:" + secret + "@a:1,tls://" + secret + "@b:2", Token: secret, Password: secret},
		config.NATS{URL: "ann:p@" + secret + "@a:1"},
		config.Kafka{Password: secret},
		config.Registry{URL: "https://ann:" + secret + "@a", Password: secret, Token: secret},
		config.Store{Endpoint: "https://key:" + secret + "@s3.test"},
	}
	var out bytes.Buffer
	for _, s := range settings {
		fmt.Fprintf(&out, "%v %+v %#v\n", s, s, s)
		if err := json.NewEncoder(&out).Encode(s); err != nil {
			t.Fatal(err)
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("settings", "value", s)
	}
	if strings.Contains(out.String(), secret) || !strings.Contains(out.String(), "nats://***@a:1,tls://***@b:2") {
		t.Errorf("printed:\n%s", &out)
	}
}

func TestRedact(t *testing.T) {
	for text, want := range map[string]string{
		`parse "nats://ann:p/w@x@host:1": bad`: `parse "nats://***@host:1": bad`,
		"nats://t@a,nats://b,nats://u:p@c":     "nats://***@a,nats://b,nats://***@c",
		"s3://bucket/x holds ann@example.com":  "s3://bucket/x holds ann@example.com",
	} {
		if got := config.Redact(text); got != want {
			t.Errorf("Redact(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestBadSettingsNameTheFlagAndNotTheSecret(t *testing.T) {
	nats := func(n config.NATS) error { _, err := n.Options(); return err }
	kafka := func(k config.Kafka) error { _, err := k.Open(discard); return err }
	registry := func(r config.Registry) error { _, err := r.Open(); return err }
	_, noStore := config.Store{}.Open()
	for _, c := range []struct {
		flag string
		err  error
	}{
		{"--nats", nats(config.NATS{URL: "nats://ann:" + secret + "%zz@host"})},
		{"--nats", nats(config.NATS{URL: "nats://ann:12/" + secret + "@host"})},
		{"--nats", nats(config.NATS{URL: "nats://ann:" + secret + ",x@host"})},
		{"--nats", nats(config.NATS{URL: "http://host"})},
		{"--nats-user", nats(config.NATS{URL: "host", Password: secret})},
		{"--nats-creds", nats(config.NATS{URL: "host", Creds: secret})},
		{"--nats-key", nats(config.NATS{URL: "host", TLS: config.TLS{Cert: "cert.pem"}})},
		{"--nats-key", nats(config.NATS{URL: "host", TLS: config.TLS{Cert: "cert.pem", Key: secret}})},
		{"--kafka", kafka(config.Kafka{Brokers: "ann:" + secret + "@host:9092"})},
		{"--kafka-sasl", kafka(config.Kafka{Brokers: "host", Password: secret})},
		{"--kafka-sasl", kafka(config.Kafka{Brokers: "host", SASL: "kerberos", User: "ann", Password: secret})},
		{"--kafka-password", kafka(config.Kafka{Brokers: "host", SASL: "plain", User: "ann"})},
		{"no PEM", kafka(config.Kafka{Brokers: "host", TLS: config.TLS{CA: "config_test.go"}})},
		{"--schema-registry", registry(config.Registry{URL: "host:8081"})},
		{"--schema-registry", registry(config.Registry{URL: "https://ann:12/" + secret + "@host"})},
		{"--schema-registry", registry(config.Registry{URL: "https://ann:12," + secret + "@host"})},
		{"--schema-registry", registry(config.Registry{URL: "https://host?key=" + secret})},
		{"TLS", registry(config.Registry{URL: "http://host", TLS: config.TLS{TLS: true}})},
		{"--schema-registry-user", registry(config.Registry{URL: "https://host", Password: secret})},
		{"--schema-registry-token", registry(config.Registry{URL: "https://ann:" + secret + "@host", Token: secret})},
		{"--schema-registry-key", registry(config.Registry{URL: "https://host", TLS: config.TLS{Cert: "cert.pem", Key: secret}})},
		{"CAIRN_STORE", noStore},
	} {
		if c.err == nil || !strings.Contains(c.err.Error(), c.flag) || strings.Contains(c.err.Error(), secret) {
			t.Errorf("want an error with %q and no secret, got: %v", c.flag, c.err)
		}
	}
	if _, ok := errors.AsType[config.UsageError](noStore); !ok {
		t.Errorf("a missing store is not a usage error: %v", noStore)
	}
}

func TestKafkaSettings(t *testing.T) {
	cfg, err := config.Kafka{
		Brokers: "a,b:1", TLS: config.TLS{TLS: true}, SASL: "scram-sha-512", User: "ann", Password: secret,
	}.Config(discard)
	if err != nil {
		t.Fatal(err)
	}
	if strings.Join(cfg.Brokers, " ") != "a b:1" || cfg.TLS == nil ||
		cfg.Mechanism != "scram-sha-512" || cfg.Password != secret {
		t.Errorf("got %+v", cfg)
	}
}

func TestNATSToken(t *testing.T) {
	address := config.Address(startNATS(t, 0, func(o *server.Options) { o.Authorization = secret }).URL())
	conn, err := config.NATS{URL: address, Token: secret}.Connect("test", discard)
	if err != nil || !conn.IsConnected() {
		t.Fatalf("the right token did not connect: %v", err)
	}
	conn.Close()
	_, err = config.NATS{URL: address, Token: secret + "x"}.Connect("test", discard)
	if err == nil || config.Unreachable(err) || strings.Contains(err.Error(), secret) {
		t.Errorf("the wrong token gave: %v", err)
	}
}

func TestOnlyWorkersWaitForNATS(t *testing.T) {
	first := startNATS(t, 0)
	settings := config.NATS{URL: config.Address(first.URL())}
	u, _ := url.Parse(first.URL())
	port, _ := strconv.Atoi(u.Port())
	first.Close()

	if _, err := settings.Dial("test"); !config.Unreachable(err) {
		t.Fatalf("Dial with no server: %v", err)
	}
	conn, err := settings.Connect("test", discard)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	startNATS(t, port)
	must.Eventually(t, "it connects", conn.IsConnected)
}
