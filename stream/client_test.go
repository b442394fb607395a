package stream

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestNewRefusesBadSettingsWithoutShowingSecrets(t *testing.T) {
	local := []string{"127.0.0.1"}
	for want, cfg := range map[string]Config{
		"no Kafka broker":        {Brokers: []string{" "}},
		"no scheme":              {Brokers: []string{"kafka://me:hunter2@127.0.0.1"}},
		"not host:port":          {Brokers: []string{"127.0.0.1:kafka"}},
		"needs a SASL mechanism": {Brokers: local, User: "me", Password: "hunter2"},
		"unknown SASL mechanism": {Brokers: local, Mechanism: "gssapi", User: "me", Password: "hunter2"},
		"user and password":      {Brokers: local, Mechanism: "plain", Password: "hunter2"},
		"SCRAM forbids":          {Brokers: local, Mechanism: "SCRAM-SHA-256", User: "me", Password: "hunter2\a"},
	} {
		_, err := New(cfg)
		must.Say(t, err, want)
		if err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the error shows a secret: %v", err)
		}
	}
	c := connect(t, Config{Brokers: []string{"localhost", " 127.0.0.1:1 ", "::1", "[::1]:2"}})
	if want := []string{"localhost:9092", "127.0.0.1:1", "[::1]:9092", "[::1]:2"}; !slices.Equal(c.seeds, want) {
		t.Errorf("brokers are %q, want %q", c.seeds, want)
	}
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must.OK(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func TestWrongAddresses(t *testing.T) {
	closed := listen(t)
	closed.Close()
	dead := closed.Addr().String()
	_, err := connect(t, Config{Brokers: []string{dead}}).Partitions(t.Context(), topic)
	must.Be(t, err, ErrUnreachable, dead)

	must.OK(t, connect(t, Config{Brokers: []string{dead, startCluster(t).ListenAddrs()[0]}}).Ping(t.Context()))

	silent := listen(t)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	must.Be(t, connect(t, Config{Brokers: []string{silent.Addr().String()}}).Ping(ctx), context.DeadlineExceeded, "no answer")

	// Its first four bytes, read as a size, would ask for a gigabyte.
	talker := listen(t)
	go func() {
		if conn, err := talker.Accept(); err == nil {
			conn.Write([]byte("INFO {}\r\n"))
			<-t.Context().Done()
			conn.Close()
		}
	}()
	must.Be(t, connect(t, Config{Brokers: []string{talker.Addr().String()}}).Ping(t.Context()), ErrUnreachable, "not a Kafka broker")
}

func TestTLSAndSASL(t *testing.T) {
	web := httptest.NewTLSServer(nil) // only for its loopback certificate
	trusting := web.Client().Transport.(*http.Transport).TLSClientConfig
	web.Close()
	mechanisms := []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"}
	opts := []kfake.Opt{kfake.TLS(&tls.Config{Certificates: web.TLS.Certificates}), kfake.EnableSASL()}
	for _, m := range mechanisms {
		opts = append(opts, kfake.Superuser(m, "me", "hunter2"))
	}
	cfg := Config{Brokers: startCluster(t, opts...).ListenAddrs(), TLS: trusting}
	must.Say(t, connect(t, cfg).Ping(t.Context()), "SASL?")

	for _, cfg.Mechanism = range mechanisms {
		cfg.User, cfg.Password = "me", "hunter3"
		err := connect(t, cfg).Ping(t.Context())
		must.Say(t, err, "check the user and password")
		if strings.Contains(err.Error(), "hunter") {
			t.Errorf("the error shows a secret: %v", err)
		}
		cfg.Password = "hunter2"
		must.OK(t, connect(t, cfg).Ping(t.Context()))
	}
	cfg.TLS = &tls.Config{}
	must.Say(t, connect(t, cfg).Ping(t.Context()), "not trusted")
	cfg.TLS = nil
	must.Say(t, connect(t, cfg).Ping(t.Context()), "TLS")
}

func TestTopics(t *testing.T) {
	ctx := t.Context()
	cluster, c := setUp(t, 5, kfake.NumBrokers(3), kfake.AllowAutoTopicCreation())
	must.Be(t, c.CreateTopic(ctx, topic, TopicOptions{}), ErrTopicExists, topic)
	must.Say(t, c.CreateTopic(ctx, "a/b", TopicOptions{}), "a topic name is")
	must.Say(t, c.CreateTopic(ctx, "wide", TopicOptions{Replicas: 4}), "replication factor")

	put(t, c, 1, "a", "b", "c")
	put(t, c, 4, "d")
	must.OK(t, cluster.DeleteRecords(topic, 1, 2))
	spans, err := c.Offsets(ctx, topic)
	must.OK(t, err)
	if want := []Span{{}, {2, 3}, {}, {}, {0, 1}}; !slices.Equal(spans, want) {
		t.Errorf("Offsets = %v, want %v", spans, want)
	}
	if got, err := c.Describe(ctx, topic, false); err != nil || got.Partitions != 5 {
		t.Errorf("Describe = %+v, %v", got, err)
	}
	_, err = c.Produce(ctx, topic, 5, Record{})
	must.Say(t, err, "no partition 5")

	for range 2 {
		must.OK(t, c.DeleteTopic(ctx, topic))
	}
	// The cluster would create the topic for any request that allowed it.
	_, produceErr := c.Produce(ctx, topic, 0, Record{})
	_, fetchErr := c.NewReader(topic, 0, 0).Fetch(ctx, 0)
	_, describeErr := c.Describe(ctx, topic, false)
	_, scanErr := scan(ctx, c)
	_, countErr := c.Partitions(ctx, topic)
	for _, err := range []error{produceErr, fetchErr, describeErr, scanErr, countErr} {
		must.Be(t, err, ErrNoTopic, topic)
	}

	for _, policy := range []string{"compact", "compact,delete"} {
		must.OK(t, cluster.CreateTopic(topic, 1, map[string]string{cleanupPolicy: policy}))
		_, err = c.Describe(ctx, topic, false)
		must.Be(t, err, ErrCompacted, "cleanup.policy=delete")
		must.OK(t, c.DeleteTopic(ctx, topic))
	}
}
