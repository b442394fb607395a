//go:build chaos

package chaos

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/internal/pause"
	"github.com/cairn-search/cairn/internal/synth"
)

// Kafka refuses a message from more than an hour ahead.
var skews = []time.Duration{30 * time.Minute, 50 * time.Second, 5 * time.Second, -5 * time.Second, -24 * time.Hour}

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

// user returns a user whose writes take effect in the stranger's partition.
func (s *stranger) user(l *load, c caller) *user {
	u := l.newUser(c)
	if u.partition = func(string) int32 { return s.partition }; c == s {
		u.deleteCopies = 1
	}
	return u
}

// wrongClock has a stranger and the Go client take turns at the same few ids. The brokers stamp that topic's
// messages, so the later write must win each time.
func (f *fault) wrongClock(ctx context.Context) error {
	kafka, err := kgo.NewClient(kgo.SeedBrokers(f.kafka.Addrs()...), kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerLinger(0), kgo.MetadataMinAge(250*time.Millisecond))
	if err != nil {
		return err
	}
	defer kafka.Close()
	s := &stranger{kafka: kafka, skew: pick(f.rng, skews), partition: f.rng.Int32N(partitions)}
	f.detail = fmt.Sprintf(", off by %v in partition %d", s.skew, s.partition)
	other, vectors := s.user(f.load, s), synth.New(dim, f.rng.Uint64())
	for range 5 {
		for _, u := range []*user{other, f.load.golang} {
			u.write(ctx, guestWriter, f.rng, vectors)
			pause.For(ctx, 2*time.Millisecond) // stamps are in milliseconds, and a tie goes to the higher partition
		}
	}
	stamped := f.sleepers[slices.Index(sleeperNames, producersTime)]
	f.outrankDeletes(ctx, stamped, s, vectors)
	f.recover = func() error {
		for _, l := range []*load{f.load, stamped} {
			l.auditWriter(ctx, guestWriter, client.Query{After: l.model.receipt()})
		}
		return nil
	}
	return nil
}

// outrankDeletes has the stranger put new rows with each wrong clock, on a topic that keeps its timestamps. The clients then
// delete a third of them by id and a third by filter, and no clock may save those.
func (f *fault) outrankDeletes(ctx context.Context, l *load, s *stranger, vectors *synth.Source) {
	other, rows := s.user(l, s), [3][]client.Row{}
	for _, s.skew = range skews {
		var batch []client.Row
		for i := range 2 * len(rows) {
			id := rowID(guestWriter, l.ids[guestWriter].Add(1)-1)
			batch = append(batch, other.begin(guestWriter, client.Row{ID: id, Vector: vectors.Next()}))
			rows[i%len(rows)] = append(rows[i%len(rows)], deletion(id))
		}
		other.send(ctx, batch)
	}
	u := s.user(l, l.eitherUser(f.rng).client)
	for _, row := range rows[0] {
		u.begin(guestWriter, row)
	}
	u.send(ctx, rows[0])
	u.deleteWhere(ctx, u.beginExpiry(guestWriter, idsOf(rows[1])), idsOf(rows[1]), 0)
}
