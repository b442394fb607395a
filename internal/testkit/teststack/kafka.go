package teststack

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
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
controller.quorum.voters=1@%[2]s
controller.listener.names=CONTROLLER
inter.broker.listener.name=OPEN
listeners=CONTROLLER://%[2]s,%[3]s
advertised.listeners=%[3]s
listener.security.protocol.map=CONTROLLER:PLAINTEXT,OPEN:PLAINTEXT,SASL:SASL_SSL,MTLS:SSL%[1]s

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

offsets.topic.replication.factor=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
group.initial.rebalance.delay.ms=%[9]d
`

const commonProperties = `auto.create.topics.enable=false
offsets.topic.num.partitions=1
transaction.state.log.num.partitions=1
group.min.session.timeout.ms=500
num.network.threads=1
num.io.threads=4
background.threads=2
log.cleaner.backoff.ms=500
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

// KafkaOptions add to a single broker's settings.
type KafkaOptions struct {
	Listeners  []Listener
	Properties string   // lines of server.properties, which override the usual ones
	JVM        []string // arguments of java, such as -Dname=value
}

// A Listener is one more address of a broker. Its TLS uses the broker's Certs.
type Listener struct {
	Name     string // in capitals
	Protocol string // such as SASL_SSL
	Addr     string // from FreeAddr
}

// startKafka keeps its files in dir. It tunes the JVM to start cheaply, unless opts asks for one fit for benchmarks.
func startKafka(dir string, certs *Certs, opts Options) (_ *Kafka, err error) {
	if err := checkFileLimit(opts.Partitions); err != nil {
		return nil, err
	}
	k := &Kafka{Addr: FreeAddr(), SASLAddr: FreeAddr(), MTLSAddr: FreeAddr(), Password: rand.Text()}
	listeners, protocols := fmt.Sprintf("OPEN://%s,SASL://%s,MTLS://%s", k.Addr, k.SASLAddr, k.MTLSAddr), ""
	for _, l := range opts.Kafka.Listeners {
		listeners += "," + l.Name + "://" + l.Addr
		protocols += "," + l.Name + ":" + l.Protocol
	}
	node := kafkaNode{dir: dir, jvm: lightJVM}
	node.properties = fmt.Sprintf(kafkaProperties, protocols, FreeAddr(), listeners,
		certs.bundleFile, certs.CAFile, k.Password, KafkaAdmin, KafkaRestricted, opts.RebalanceDelay.Milliseconds())
	if opts.FullSpeed {
		heap := baseHeapKiB + opts.Partitions*heapKiBPerPartition
		node.jvm = []string{fmt.Sprintf("-Xms%dk", heap), fmt.Sprintf("-Xmx%dk", heap), "-XX:+UseParallelGC"}
	} else {
		node.properties += quickRestarts
	}
	node.properties += opts.Kafka.Properties
	node.jvm = slices.Concat(node.jvm, opts.Kafka.JVM)

	for _, user := range []string{KafkaAdmin, KafkaRestricted} {
		for _, mechanism := range []string{"SCRAM-SHA-256", "SCRAM-SHA-512"} {
			node.format = append(node.format, "--add-scram", fmt.Sprintf("%s=[name=%s,password=%s]", mechanism, user, k.Password))
		}
	}
	k.Process, err = node.start(func() error { return pingCoordinator(k.Addr) })
	return k, err
}

var lightJVM = []string{"-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"}

const clusterID = "Y2Fpcm4tdGVzdC1zdGFjaw"

// A kafkaNode is a broker, a controller or both, yet to be started.
type kafkaNode struct {
	dir, properties string
	jvm             []string
	format          []string // more arguments of the storage tool
	broker          *Broker  // if it is one of a cluster
}

// start writes the node's properties, formats its storage, and runs it.
func (n kafkaNode) start(ready func() error) (*Process, error) {
	config, data := filepath.Join(n.dir, "server.properties"), filepath.Join(n.dir, "data")
	jars, err := Tool("kafka")
	if err := cmp.Or(err, writeFile(config, []byte("log.dirs="+data+"\n"+commonProperties+n.properties))); err != nil {
		return nil, err
	}
	java := []string{"java", "-cp", filepath.Join(jars, "*"), "-XX:-UsePerfData", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"}
	if n.broker != nil {
		// This is all that a broker needs from Kafka's storage tool, and it spares the start of a JVM.
		err = writeFile(filepath.Join(data, "meta.properties"), fmt.Appendf(nil, "version=1\ncluster.id=%s\nnode.id=%d\n", clusterID, n.broker.ID))
	} else {
		tool := []string{"kafka.tools.StorageTool", "format", "-c", config, "-t", clusterID}
		_, err = output(n.dir, slices.Concat(java, lightJVM, tool, n.format)...)
	}
	if err != nil {
		return nil, err
	}
	return spawn(filepath.Join(n.dir, "log"), nil, ready, slices.Concat(java, n.jvm, []string{"kafka.Kafka", config})...)
}

// pingCoordinator succeeds once the group coordinator is up, which is the last part to start.
func pingCoordinator(addr string) error {
	transport := &kafka.Transport{}
	defer transport.CloseIdleConnections()
	client := &kafka.Client{Addr: kafka.TCP(addr), Transport: transport, Timeout: 10 * time.Second}
	reply, err := client.OffsetFetch(context.Background(), &kafka.OffsetFetchRequest{GroupID: "teststack"})
	if err != nil {
		return err
	}
	return reply.Error
}
