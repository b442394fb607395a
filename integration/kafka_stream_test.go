//go:build integration

package integration

import (
	"context"
	"crypto/tls"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

func TestKafkaSignIn(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	trusting := &tls.Config{RootCAs: stack.Certs.Client.RootCAs}
	sasl := func(mechanism, password string) stream.Config {
		return stream.Config{Brokers: []string{stack.Kafka.SASLAddr}, TLS: trusting, Mechanism: mechanism, User: teststack.KafkaAdmin, Password: password}
	}
	ping := func(cfg stream.Config, want string) {
		err := b.connect(cfg).Ping(t.Context())
		if (err == nil) != (want == "") || (err != nil && (!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2"))) {
			t.Errorf("%v with SASL %q: got %v, want %q", cfg.Brokers, cfg.Mechanism, err, want)
		}
	}
	for _, mechanism := range []string{"plain", "scram-sha-256", "scram-sha-512"} {
		ping(sasl(mechanism, stack.Kafka.Password), "")
		ping(sasl(mechanism, "hunter2"), "check the user and password")
	}
	ping(stream.Config{Brokers: []string{stack.Kafka.MTLSAddr}, TLS: stack.Certs.Client}, "")
	ping(stream.Config{Brokers: []string{stack.Kafka.MTLSAddr}, TLS: trusting}, "certificate")
	ping(stream.Config{Brokers: []string{stack.Kafka.SASLAddr}, TLS: &tls.Config{}}, "not trusted")
	ping(stream.Config{Brokers: []string{stack.Kafka.SASLAddr}, TLS: trusting}, "SASL")
	ping(stream.Config{Brokers: []string{stack.Kafka.SASLAddr}}, "TLS")
	ping(stream.Config{Brokers: []string{stack.Kafka.Addr}, TLS: trusting}, "TLS")
}

// Each call needs one right, and says so until it is granted. TestTLSAndLeastPermissions
// runs the programs with the rights that the docs give them.
func TestKafkaLeastPermissions(t *testing.T) {
	t.Parallel()
	const name = "kafka-permissions"
	b, ctx := newBroker(t), t.Context()
	user := b.connect(stream.Config{
		Brokers: []string{stack.Kafka.SASLAddr}, TLS: stack.Certs.Client,
		Mechanism: "scram-sha-512", User: teststack.KafkaRestricted, Password: stack.Kafka.Password,
	})
	needs := func(resource kmsg.ACLResourceType, op kmsg.ACLOperation, call func() error) {
		t.Helper()
		if err := call(); err == nil || !strings.Contains(err.Error(), "authorization failed") {
			t.Fatalf("without %s on the %s: %v", op, resource, err)
		}
		req := kmsg.NewPtrCreateACLsRequest()
		req.Creations = []kmsg.CreateACLsRequestCreation{{
			ResourceType: resource, ResourceName: name, ResourcePatternType: kmsg.ACLResourcePatternTypeLiteral,
			Principal: "User:" + teststack.KafkaRestricted, Host: "*", Operation: op, PermissionType: kmsg.ACLPermissionTypeAllow,
		}}
		res, err := req.RequestWith(ctx, b.admin)
		must.OK(b, err)
		must.OK(b, kerr.ErrorForCode(res.Results[0].ErrorCode))
		b.eventually(call)
	}
	const topic, group = kmsg.ACLResourceTypeTopic, kmsg.ACLResourceTypeGroup
	needs(topic, kmsg.ACLOperationDescribe, func() error {
		if _, err := user.Partitions(ctx, name); !errors.Is(err, stream.ErrNoTopic) {
			return err
		}
		return nil
	})
	needs(topic, kmsg.ACLOperationCreate, func() error { return user.CreateTopic(ctx, name, stream.TopicOptions{Partitions: 1}) })
	_, err := user.Offsets(ctx, name)
	must.OK(b, err)
	needs(topic, kmsg.ACLOperationDescribeConfigs, func() error { _, err := user.Describe(ctx, name, false); return err })
	needs(topic, kmsg.ACLOperationWrite, func() error { _, err := user.Produce(ctx, name, 0, stream.Record{Value: []byte("v")}); return err })
	needs(topic, kmsg.ACLOperationRead, func() error { _, err := user.NewReader(name, 0, 0).Fetch(ctx, 0); return err })
	needs(group, kmsg.ACLOperationRead, func() error {
		member, leave := context.WithTimeout(ctx, teststack.Patience)
		defer leave()
		committed := errors.New("no partition was given")
		err := user.Consume(member, stream.Group{ID: name, Topic: name}, func(ctx context.Context, claims []*stream.Claim) {
			for _, claim := range claims {
				committed = claim.Commit(ctx, 1)
			}
			leave()
		})
		return errors.Join(err, committed)
	})
	if got := b.committed(name); got[0] != 1 {
		t.Errorf("the group's offsets are %v", got)
	}
	needs(topic, kmsg.ACLOperationDelete, func() error { return user.DeleteTopic(ctx, name) })
}

func TestKafkaLimitsAndOffsets(t *testing.T) {
	t.Parallel()
	const topic = "kafka-limits"
	b, ctx := newBroker(t), t.Context()
	is := func(err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	opts := stream.TopicOptions{Partitions: 2, MaxMessageBytes: 6 << 20}
	must.OK(b, b.kafka.CreateTopic(ctx, topic, opts))
	is(b.kafka.CreateTopic(ctx, topic, opts), stream.ErrTopicExists)
	settings, err := b.kafka.Describe(ctx, topic, false)
	must.OK(b, err)
	_, err = b.kafka.Produce(ctx, topic, 1, stream.Record{Value: make([]byte, opts.MaxMessageBytes)})
	is(err, stream.ErrTooLarge)
	next, err := b.kafka.Produce(ctx, topic, 1, stream.Unkeyed(nil, nil, make([]byte, settings.MaxMessageBytes))...)
	if err != nil || next != 3 {
		t.Fatalf("Produce = %d, %v", next, err)
	}

	b.trim(topic, 1, 2)
	_, err = b.kafka.NewReader(topic, 1, 1).Fetch(ctx, 0)
	is(err, stream.ErrTrimmed)
	r := b.kafka.NewReader(topic, 1, 2)
	if msgs, err := r.Fetch(ctx, time.Minute); err != nil || len(msgs) != 1 || len(msgs[0].Value) != settings.MaxMessageBytes {
		t.Errorf("read %d messages, %v", len(msgs), err)
	}

	// The reader and the producer's numbering both outlive the topic.
	must.OK(b, b.kafka.DeleteTopic(ctx, topic))
	must.OK(b, b.kafka.CreateTopic(ctx, topic, opts))
	next, err = b.kafka.Produce(ctx, topic, 1, stream.Record{})
	if err != nil || next != 1 {
		t.Errorf("in the new topic, Produce = %d, %v", next, err)
	}
	_, err = r.Fetch(ctx, 0)
	is(err, stream.ErrPastEnd)
}
