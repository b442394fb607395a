//go:build integration

package integration

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

var kafkaCodecs = []string{"none", "gzip", "snappy", "lz4", "zstd"}

// javaRelay drives Apache Kafka's own producer, through testdata/kafka/Relay.java.
type javaRelay struct {
	*kafkaPipe
	in  io.Writer
	out *bufio.Reader
}

func startJavaRelay(p *kafkaPipe) javaRelay {
	jars, err := teststack.Tool("kafka")
	must.OK(p, err)
	cmd := teststack.Command(p.Context(), nil, "java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
		"-cp", filepath.Join(jars, "*"), "testdata/kafka/Relay.java", stack.Kafka.Addr)
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	must.OK(p, err)
	out, err := cmd.StdoutPipe()
	must.OK(p, err)
	must.OK(p, cmd.Start())
	p.Cleanup(func() { cmd.Wait() }) // it ends with the test's context
	return javaRelay{p, in, bufio.NewReader(out)}
}

func (j javaRelay) do(words ...string) (answer int64) {
	j.Helper()
	fmt.Fprintln(j.in, strings.Join(words, " "))
	_, err := fmt.Fscanln(j.out, &answer)
	must.OK(j, err)
	return answer
}

// send has a producer write a message to partition 0.
func (j javaRelay) send(producer string) (ids []string, next int64) {
	value, ids := j.message()
	return ids, j.do(producer, "send", j.topic, base64.StdEncoding.EncodeToString(value))
}

func TestKafkaJavaProducer(t *testing.T) {
	t.Parallel()
	p := newKafkaPipe(t, "kafka-java", 1)
	ingest, java := p.ingest(), startJavaRelay(p)

	for _, codec := range kafkaCodecs {
		java.do(codec, "open", "compression.type="+codec)
		ids, next := java.send(codec)
		p.want, p.receipt.Offsets[0] = append(p.want, ids...), next
	}
	p.check()

	// Two transactions and a plain write, interleaved.
	for _, name := range []string{"a", "b"} {
		java.do(name, "open", "transactional.id="+p.name+name, "compression.type=zstd", "transaction.timeout.ms=600000")
		java.do(name, "begin")
	}
	java.send("a")
	kept, _ := java.send("b")
	_, behindB := java.send("a")
	java.do("a", "abort")
	plain, _ := java.send("none")

	// Ingest gets past a's first message, then waits for b. Restarted there, it
	// starts in the middle of an aborted transaction.
	p.receipt.Offsets[0] = behindB - 2
	p.check()
	must.OK(p, ingest.Stop())
	java.do("b", "commit")
	java.do("a", "begin")
	again, next := java.send("a")
	java.do("a", "commit")
	must.OK(p, ingest.Start())
	p.want, p.receipt.Offsets[0] = append(append(append(p.want, kept...), plain...), again...), next
	p.check()

	// The log ends in an aborted message and its marker. They are not lag.
	java.do("b", "begin")
	_, next = java.send("b")
	java.do("b", "abort")
	p.receipt.Offsets[0] = next + 1
	p.checkSettled()
}

func TestKafkaLibrdkafkaCodecs(t *testing.T) {
	t.Parallel()
	kcat, err := teststack.Tool("kcat")
	p := newKafkaPipe(t, "kafka-kcat", 1)
	must.OK(p, err)
	p.ingest()
	for _, codec := range kafkaCodecs {
		args := []string{"-P", "-b", stack.Kafka.Addr, "-t", p.topic, "-X", "compression.codec=" + codec}
		for range 2 {
			value, ids := p.message()
			file := filepath.Join(t.TempDir(), "rows.arrows")
			must.OK(p, os.WriteFile(file, value, 0o600))
			args, p.want = append(args, file), append(p.want, ids...)
			p.receipt.Offsets[0]++
		}
		if res := teststack.Run(t, nil, kcat, args...); res.Code != 0 {
			t.Fatalf("kcat with %s: %s", codec, res.Stderr)
		}
	}
	p.checkSettled()
}
