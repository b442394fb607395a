package stream

import (
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestAnotherClientReadsWhatWeProduce(t *testing.T) {
	cluster, c := setUp(t, 2)
	acks := make(chan int16, 1)
	cluster.ControlKey(kmsg.Produce.Int16(), func(req kmsg.Request) (kmsg.Response, error, bool) {
		acks <- req.(*kmsg.ProduceRequest).Acks
		return nil, nil, false
	})
	next, err := c.Produce(t.Context(), topic, 1, Unkeyed([]byte("one"), nil, []byte{})...)
	if got := <-acks; err != nil || next != 3 || got != -1 {
		t.Fatalf("Produce = %d, %v, with acks=%d", next, err, got)
	}

	records := otherClient(t, cluster, kgo.ConsumeTopics(topic)).PollFetches(t.Context()).Records()
	ours := drain(t, c.NewReader(topic, 1, 0))
	if len(records) != 3 || len(ours) != 3 || string(records[0].Value) != "one" || records[1].Value != nil || records[2].Value == nil {
		t.Fatalf("read %+v and %+v", records, ours)
	}
	for i, r := range records {
		m := ours[i]
		if r.Partition != 1 || m.Partition != 1 || m.Offset != r.Offset || !m.Time.Equal(r.Timestamp) ||
			time.Since(m.Time).Abs() > time.Hour || (m.Value == nil) != (r.Value == nil) {
			t.Errorf("we read %+v, and the other client %+v", m, r)
		}
	}
}

func TestProduceKeepsToTheTopicsLimit(t *testing.T) {
	c := connect(t, Config{Brokers: startCluster(t).ListenAddrs()})
	must.OK(t, c.CreateTopic(t.Context(), topic, TopicOptions{Partitions: 1, MaxMessageBytes: 2000}))
	settings, err := c.Describe(t.Context(), topic, false)
	must.OK(t, err)
	if settings.MaxMessageBytes < 1900 {
		t.Errorf("MaxMessageBytes = %d", settings.MaxMessageBytes)
	}
	_, err = c.Produce(t.Context(), topic, 0, Record{Value: make([]byte, 2000)})
	must.Be(t, err, ErrTooLarge, "2000 bytes")

	values := []string{"small", strings.Repeat("x", settings.MaxMessageBytes)}
	for i := range 50 {
		values = append(values, strings.Repeat(strconv.Itoa(i), 100))
	}
	if next := put(t, c, 0, values...); next != int64(len(values)) {
		t.Errorf("next = %d, want %d", next, len(values))
	}
	wantValues(t, drain(t, c.NewReader(topic, 0, 0)), values...)
}

// lossy is a listener whose connections hang up in place of the next reply.
type lossy struct {
	net.Listener
	lose *atomic.Bool
}

type lossyConn struct {
	net.Conn
	lose *atomic.Bool
}

func (l lossy) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return lossyConn{conn, l.lose}, err
}

func (c lossyConn) Write(b []byte) (int, error) {
	if c.lose.Swap(false) {
		c.Close()
		return 0, io.ErrClosedPipe
	}
	return c.Conn.Write(b)
}

func TestRetriesWriteOnce(t *testing.T) {
	var lose atomic.Bool
	cluster, c := setUp(t, 1, kfake.ListenFn(func(network, addr string) (net.Listener, error) {
		l, err := net.Listen(network, addr)
		return lossy{l, &lose}, err
	}))
	put(t, c, 0, "a")
	lose.Store(true)
	if next := put(t, c, 0, "b", "c"); next != 3 || lose.Load() {
		t.Errorf("after a lost reply, next = %d", next)
	}
	for i, code := range []*kerr.Error{kerr.RequestTimedOut, kerr.NotEnoughReplicas, kerr.UnknownProducerID, kerr.OutOfOrderSequenceNumber} {
		cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Produce}, Err: code})
		if next := put(t, c, 0, strconv.Itoa(i)); next != int64(4+i) {
			t.Errorf("after %v, next = %d", code, next)
		}
	}
	wantValues(t, drain(t, c.NewReader(topic, 0, 0)), "a", "b", "c", "0", "1", "2", "3")

	must.OK(t, c.DeleteTopic(t.Context(), topic))
	must.OK(t, c.CreateTopic(t.Context(), topic, TopicOptions{Partitions: 1}))
	put(t, c, 0, "anew")
	wantValues(t, drain(t, c.NewReader(topic, 0, 0)), "anew")
}

func TestProduceDoesWithoutAProducerID(t *testing.T) {
	cluster, c := setUp(t, 1)
	cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.InitProducerID}, Err: kerr.ClusterAuthorizationFailed, Count: -1})
	put(t, c, 0, "a")
	put(t, c, 0, "b")
	wantValues(t, drain(t, c.NewReader(topic, 0, 0)), "a", "b")
}

func TestConcurrentWritesGetTheirOwnOffsetsAsLeadersMove(t *testing.T) {
	cluster, c := setUp(t, 1, kfake.NumBrokers(3))
	const writers, each = 4, 20
	want := make([]string, writers*each)
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for i := range each {
				if w == 0 && i%5 == 0 {
					cluster.MoveTopicPartition(topic, 0, int32(i%3))
				}
				value := strconv.Itoa(w*each + i)
				if next, err := c.Produce(t.Context(), topic, 0, Record{Value: []byte(value)}); err != nil {
					t.Error(err)
				} else {
					want[next-1] = value
				}
			}
		})
	}
	wg.Wait()
	cluster.MoveTopicPartition(topic, 0, 1)
	msgs, err := scan(t.Context(), c)
	must.OK(t, err)
	wantValues(t, msgs, want...)
	if slices.Contains(want, "") {
		t.Error("two writes were given one offset")
	}
}
