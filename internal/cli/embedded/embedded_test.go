package embedded_test

import (
	"errors"
	"net"
	"syscall"
	"testing"

	"github.com/cairn-search/cairn/internal/cli/embedded"
	"github.com/cairn-search/cairn/stream"
)

func TestATakenPortIsAnError(t *testing.T) {
	taken, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	port := taken.Addr().(*net.TCPAddr).Port
	if _, err := embedded.StartNATS(port); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("NATS: %v", err)
	}
	if _, err := embedded.StartKafka("", port); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("Kafka: %v", err)
	}
}

func TestKafkaKeepsMessagesInItsDirectory(t *testing.T) {
	dir := t.TempDir()
	for run := range int64(2) {
		broker, err := embedded.StartKafka(dir, 0)
		if err != nil {
			t.Fatal(err)
		}
		kafka, err := stream.New(stream.Config{Brokers: []string{broker.Addr()}})
		if err != nil {
			t.Fatal(err)
		}
		if run == 0 {
			if err := kafka.CreateTopic(t.Context(), "t", stream.TopicOptions{Partitions: 1}); err != nil {
				t.Fatal(err)
			}
		}
		if next, err := kafka.Produce(t.Context(), "t", 0, stream.Record{Value: []byte("x")}); err != nil || next != run+1 {
			t.Errorf("run %d: the next offset is %d: %v", run, next, err)
		}
		kafka.Close()
		broker.Close()
	}
}
