//go:build chaos

package chaos

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/synth"
)

// Kafka refuses a message from more than an hour ahead.
var skews = []time.Duration{30 * time.Minute, 30 * time.Minute, 5 * time.Second, -5 * time.Second, -24 * time.Hour}

// stranger is someone else's producer. It has its own clock, and sends all rows to one partition, whatever their ids.
type stranger struct {
	caller
	kafka     *kgo.Client
	skew      time.Duration
	partition int32
}

func (s *stranger) Put(ctx context.Context, collection string, rows []client.Row) (client.Receipt, error) {
	_, value, _, err := (arrowio.Topic{}).Encode(rows, math.MaxInt32)
	if err != nil {
		return client.Receipt{}, err
	}
	record := &kgo.Record{Topic: topicOf(collection), Partition: s.partition, Value: value, Timestamp: time.Now().Add(s.skew)}
	if err := s.kafka.ProduceSync(ctx, record).FirstErr(); err != nil {
		return client.Receipt{}, err
	}
	return client.Receipt{Offsets: client.Offsets{s.partition: record.Offset + 1}}, nil
}

// wrongClock has a stranger and the Go client take turns at the same few ids. The later write must win each time.
func (f *fault) wrongClock(ctx context.Context) error {
	kafka, err := kgo.NewClient(kgo.SeedBrokers(f.kafka.Addrs()...), kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerLinger(0), kgo.MetadataMinAge(250*time.Millisecond))
	if err != nil {
		return err
	}
	defer kafka.Close()
	s := &stranger{kafka: kafka, skew: pick(f.rng, skews), partition: f.rng.Int32N(partitions)}
	f.detail = fmt.Sprintf(", off by %v in partition %d", s.skew, s.partition)
	other, vectors := f.load.newUser(s), synth.New(dim, f.rng.Uint64())
	other.partition = func(string) int32 { return s.partition }
	for range 5 {
		for _, u := range []*user{other, f.load.golang} {
			u.write(ctx, guestWriter, f.rng, vectors)
			pause.For(ctx, 2*time.Millisecond) // stamps are in milliseconds, and a tie goes to the higher partition
		}
	}
	f.recover = func() error {
		f.load.auditWriter(ctx, guestWriter, client.Query{After: f.load.model.receipt()})
		return nil
	}
	return nil
}
