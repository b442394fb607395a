package stream

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestEveryCodec(t *testing.T) {
	cluster, c := setUp(t, 1)
	var want []string
	for i, codec := range []kgo.CompressionCodec{
		kgo.NoCompression(), kgo.GzipCompression(), kgo.SnappyCompression(), kgo.Lz4Compression(), kgo.ZstdCompression(),
	} {
		var records []*kgo.Record
		for j := range 3 {
			value := strings.Repeat(fmt.Sprint(i, j), 20_000)
			want = append(want, value)
			records = append(records, &kgo.Record{Key: []byte("key"), Value: []byte(value), Headers: []kgo.RecordHeader{{Key: "h"}}})
		}
		must.OK(t, otherClient(t, cluster, kgo.ProducerBatchCompression(codec)).ProduceSync(t.Context(), records...).FirstErr())
	}
	for from := range want { // most of these lie inside a batch
		wantValues(t, drain(t, c.NewReader(topic, 0, int64(from))), want[from:]...)
	}
}

func TestOnlyCommittedRecordsAppear(t *testing.T) {
	ctx := t.Context()
	cluster, c := setUp(t, 1)
	type transaction struct {
		*kgo.Client
		open []int64
	}
	txns := make([]transaction, 3)
	for i := range txns {
		txns[i].Client = otherClient(t, cluster, kgo.TransactionalID(fmt.Sprint("txn", i)), kgo.TransactionTimeout(5*time.Minute), kgo.ProducerLinger(0))
	}
	visible := map[int64]bool{} // the model; a record's value is "v"
	end := func(txn *transaction, commit bool) {
		must.OK(t, txn.EndTransaction(ctx, kgo.TransactionEndTry(commit)))
		for _, offset := range txn.open {
			visible[offset] = commit
		}
		txn.open = nil
	}

	rng := rand.New(rand.NewPCG(1, 2))
	follower := c.NewReader(topic, 0, 0)
	var followed []Message
	for range 120 {
		switch txn := &txns[rng.IntN(len(txns))]; {
		case rng.IntN(6) == 0:
			visible[put(t, c, 0, "v")-1] = true
		case txn.open != nil && rng.IntN(2) == 0:
			end(txn, rng.IntN(2) == 0)
		default:
			if txn.open == nil {
				must.OK(t, txn.BeginTransaction())
			}
			r, err := txn.ProduceSync(ctx, kgo.StringRecord("v")).First()
			must.OK(t, err)
			txn.open = append(txn.open, r.Offset)
		}
		followed = append(followed, drain(t, follower)...)
		for _, txn := range txns {
			if txn.open != nil && follower.Offset() > txn.open[0] {
				t.Fatalf("read to %d, past a transaction open since %d", follower.Offset(), txn.open[0])
			}
		}
	}
	for i := range txns {
		if txns[i].open != nil {
			end(&txns[i], false)
		}
	}

	last := cluster.PartitionInfo(topic, 0).HighWatermark
	check := func(r *Reader, from int64, msgs []Message) {
		msgs = append(msgs, drain(t, r)...)
		for offset := from; offset < last; offset++ {
			got := len(msgs) > 0 && msgs[0].Offset == offset
			if got != visible[offset] {
				t.Fatalf("reading from %d: offset %d appeared: %t", from, offset, got)
			} else if got {
				msgs = msgs[1:]
			}
		}
		if r.Offset() != last || len(msgs) > 0 {
			t.Fatalf("reading from %d ended at %d of %d, with %d too many", from, r.Offset(), last, len(msgs))
		}
	}
	check(follower, 0, followed)
	for from := range last {
		check(c.NewReader(topic, 0, from), from, nil)
	}
}

func TestOffsetsOutOfRangeAreNamed(t *testing.T) {
	cluster, c := setUp(t, 2)
	for i := range 30 {
		put(t, c, 1, fmt.Sprint(i))
	}
	must.OK(t, cluster.DeleteRecords(topic, 1, 20))

	r := c.NewReader(topic, 1, 10)
	_, err := r.Fetch(t.Context(), 0)
	must.Be(t, err, ErrTrimmed, "offsets 10 to 19")
	if gap, ok := errors.AsType[*RangeError](err); !ok || *gap != (RangeError{topic, 1, 10, 20, 30}) || r.Offset() != 10 {
		t.Errorf("got %+v, and the reader is at %d", gap, r.Offset())
	}
	_, err = c.NewReader(topic, 1, 31).Fetch(t.Context(), 0)
	must.Be(t, err, ErrPastEnd, "ends at offset 30")
	wantValues(t, drain(t, c.NewReader(topic, 1, 30)))
}

func TestScanReadsWhatWasThereAtItsStart(t *testing.T) {
	cluster, c := setUp(t, 3)
	put(t, c, 0, "a")
	put(t, c, 2, "expires")
	put(t, c, 2, "b")
	var msgs []Message
	for m, err := range c.Scan(t.Context(), topic) {
		must.OK(t, err)
		msgs = append(msgs, m)
		put(t, c, 2, "late")
		must.OK(t, cluster.DeleteRecords(topic, 2, 1))
	}
	wantValues(t, msgs, "a", "b")
}

func TestLargeMessagesComeWhole(t *testing.T) {
	c := connect(t, Config{Brokers: startCluster(t).ListenAddrs()})
	must.OK(t, c.CreateTopic(t.Context(), topic, TopicOptions{Partitions: 1, MaxMessageBytes: 2 * fetchBytes}))
	values := []string{"a", strings.Repeat("b", fetchBytes+1), "c"}
	put(t, c, 0, values...)
	wantValues(t, drain(t, c.NewReader(topic, 0, 0)), values...)
}

func TestAWaitingFetchEndsOnAWriteOrWithItsContext(t *testing.T) {
	_, c := setUp(t, 1)
	r := c.NewReader(topic, 0, 0)
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(20*time.Millisecond, cancel)
	_, err := r.Fetch(ctx, time.Hour)
	must.Be(t, err, context.Canceled)

	time.AfterFunc(20*time.Millisecond, func() { c.Produce(t.Context(), topic, 0, Record{Value: []byte("a")}) })
	msgs, err := r.Fetch(t.Context(), time.Hour)
	must.OK(t, err)
	wantValues(t, msgs, "a")
}

func samePort(cluster *kfake.Cluster) kfake.Opt {
	return kfake.Ports(int(netip.MustParseAddrPort(cluster.ListenAddrs()[0]).Port()))
}

func TestReadingAndWritingOutlastABrokerRestart(t *testing.T) {
	disk := kfake.DataDir(t.TempDir())
	cluster, c := setUp(t, 1, disk)
	put(t, c, 0, "before")
	r, port := c.NewReader(topic, 0, 0), samePort(cluster)
	wantValues(t, drain(t, r), "before")

	cluster.Close()
	written := make(chan error)
	go func() {
		_, err := c.Produce(t.Context(), topic, 0, Record{Value: []byte("during")})
		written <- err
	}()
	_, err := r.Fetch(t.Context(), 0)
	must.Be(t, err, ErrUnreachable, "partition 0")
	startCluster(t, disk, port)
	must.OK(t, <-written)
	wantValues(t, drain(t, r), "during")
}

// BenchmarkFetch reads messages of a thousand 128-dimension vectors. The broker
// runs in this process, so its work is counted too.
func BenchmarkFetch(b *testing.B) {
	const messages, size = 64, 1000 * 128 * 4
	_, c := setUp(b, 1)
	for range messages {
		_, err := c.Produce(b.Context(), topic, 0, Record{Value: make([]byte, size)})
		must.OK(b, err)
	}
	b.SetBytes(messages * size)
	for b.Loop() {
		for r := c.NewReader(topic, 0, 0); r.Offset() < messages; {
			_, err := r.Fetch(b.Context(), 0)
			must.OK(b, err)
		}
	}
}
