package teststack

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/segmentio/kafka-go"
)

// Users of the broker's SASL listener. All have Kafka.Password.
const (
	KafkaAdmin      = "cairn"      // may do anything
	KafkaRestricted = "restricted" // may do only what ACLs grant
	KafkaWriter     = "writer"     // the same, but with SCRAM only
)

// Kafka is one Apache Kafka node in KRaft mode. It does not create topics by itself.
type Kafka struct {
	*Process
	Addr     string // plain text, no login
	SASLAddr string // TLS, then PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512
	MTLSAddr string // TLS with a client certificate
	Password string
}

const kafkaProperties = `process.roles=broker,controller
node.id=1
log.dirs=%[1]s
controller.quorum.voters=1@%[2]s
controller.listener.names=CONTROLLER
inter.broker.listener.name=OPEN
listeners=CONTROLLER://%[2]s,%[3]s
advertised.listeners=%[3]s
listener.security.protocol.map=CONTROLLER:PLAINTEXT,OPEN:PLAINTEXT,SASL:SASL_SSL,MTLS:SSL

ssl.keystore.type=PEM
ssl.keystore.location=%[4]s
ssl.truststore.type=PEM
ssl.truststore.location=%[5]s
listener.name.mtls.ssl.client.auth=required
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
listener.name.sasl.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_%[7]s="%[6]s" user_%[8]s="%[6]s";
listener.name.sasl.scram-sha-256.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;
listener.name.sasl.scram-sha-512.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS;User:CN=localhost;User:%[7]s

auto.create.topics.enable=false
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
group.initial.rebalance.delay.ms=%[9]d
group.min.session.timeout.ms=500
num.network.threads=1
num.io.threads=4
background.threads=2
log.cleaner.dedupe.buffer.size=4194304
log.index.size.max.bytes=1048576
`

// A killed broker cannot register again until its old session has expired.
const quickRestarts = `broker.heartbeat.interval.ms=500
broker.session.timeout.ms=6000
`

// The heap of a broker for benchmarks. A partition's share is generous, so that collecting garbage takes
// little of the cores that the broker shares with what is measured.
const baseHeapKiB, heapKiBPerPartition = 1 << 20, 128

// checkFileLimit fails if the broker could run out of files, which would stop it. It holds one open for
// each partition, and the JVM raises its own limit as far as the hard one.
func checkFileLimit(partitions int) error {
	const spare = 4096 // for connections and jars
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	if need := uint64(partitions + spare); partitions > 0 && limit.Max < need {
		return fmt.Errorf("Kafka needs %d open files for %d partitions, and 'ulimit -Hn' allows %d", need, partitions, limit.Max)
	}
	return nil
}

// startKafka starts a broker that keeps its files in dir. Its JVM is tuned to
// start cheaply, unless opts asks for one fit for benchmarks.
func startKafka(dir string, certs *Certs, opts Options) (*Kafka, error) {
	if err := checkFileLimit(opts.Partitions); err != nil {
		return nil, err
	}
	jars, err := Tool("kafka")
	if err != nil {
		return nil, err
	}
	k := &Kafka{Addr: FreeAddr(), SASLAddr: FreeAddr(), MTLSAddr: FreeAddr(), Password: rand.Text()}
	listeners := fmt.Sprintf("OPEN://%s,SASL://%s,MTLS://%s", k.Addr, k.SASLAddr, k.MTLSAddr)
	settings := fmt.Sprintf(kafkaProperties, filepath.Join(dir, "data"), FreeAddr(), listeners,
		certs.bundleFile, certs.CAFile, k.Password, KafkaAdmin, KafkaRestricted, opts.RebalanceDelay.Milliseconds())
	jvm := []string{"-cp", filepath.Join(jars, "*"), "-XX:-UsePerfData", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"}
	light := slices.Concat(jvm, []string{"-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"})
	if opts.FullSpeed {
		heap := baseHeapKiB + opts.Partitions*heapKiBPerPartition
		jvm = append(jvm, fmt.Sprintf("-Xms%dk", heap), fmt.Sprintf("-Xmx%dk", heap), "-XX:+UseParallelGC")
	} else {
		jvm, settings = light, settings+quickRestarts
	}
	properties := filepath.Join(dir, "server.properties")
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.WriteFile(properties, []byte(settings), 0o600)); err != nil {
		return nil, err
	}

	format := slices.Concat(light, []string{"kafka.tools.StorageTool", "format", "-c", properties, "-t", "Y2Fpcm4tdGVzdC1zdGFjaw"})
	for _, user := range []string{KafkaAdmin, KafkaRestricted, KafkaWriter} {
		for _, mechanism := range []string{"SCRAM-SHA-256", "SCRAM-SHA-512"} {
			format = append(format, "--add-scram", fmt.Sprintf("%s=[name=%s,password=%s]", mechanism, user, k.Password))
		}
	}
	if _, err := output(dir, "java", format...); err != nil {
		return nil, err
	}
	k.Process, err = spawn(filepath.Join(dir, "log"), nil, k.ping, slices.Concat([]string{"java"}, jvm, []string{"kafka.Kafka", properties})...)
	if err != nil {
		return nil, err
	}
	return k, nil
}

// ping succeeds once the group coordinator is up, which is the last part to start.
func (k *Kafka) ping() error {
	transport := &kafka.Transport{}
	defer transport.CloseIdleConnections()
	client := &kafka.Client{Addr: kafka.TCP(k.Addr), Transport: transport, Timeout: 10 * time.Second}
	reply, err := client.OffsetFetch(context.Background(), &kafka.OffsetFetchRequest{GroupID: "teststack"})
	if err != nil {
		return err
	}
	return reply.Error
}
