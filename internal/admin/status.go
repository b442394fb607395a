package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/collection"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/ingest"
	"github.com/cairn-search/cairn/stream"
)

// Without a query worker, rows are counted by reading the collection, if it is no larger than this.
const maxCountedBytes = 1 << 30

// Status is a collection as Kafka, the store and the query workers see it.
type Status struct {
	client.Status
	// Lag counts the Kafka messages that searches do not reflect yet. It is -1 if Kafka cannot be asked.
	Lag int64 `json:"lag"`
	// Skipped counts the trimmed messages that ingest was told to pass over.
	Skipped int64 `json:"skipped"`
	// Estimated means that Rows is the snapshot's count and TailRows the writes since.
	Estimated       bool              `json:"estimated,omitempty"`
	SnapshotBytes   int64             `json:"snapshot_bytes"`
	SnapshotCreated time.Time         `json:"snapshot_created,omitzero"`
	Encoding        string            `json:"encoding,omitempty"`
	Building        bool              `json:"building"`
	RolledBack      bool              `json:"rolled_back"`
	Workers         []protocol.Worker `json:"workers"`
}

func (s *Status) problem(format string, args ...any) {
	if p := fmt.Sprintf(format, args...); !slices.Contains(s.Problems, p) {
		s.Problems = append(s.Problems, p)
	}
}

// Status describes a collection. If Kafka or NATS cannot be asked, it returns what it found out
// together with that error.
func (a *Admin) Status(ctx context.Context, name string) (*Status, error) {
	settings, c, err := a.settings(ctx, name)
	if err != nil {
		return nil, err
	}
	s := &Status{Lag: -1, Workers: []protocol.Worker{}}
	s.Name, s.Settings, s.Problems, s.Fields, s.Calibration = name, settings, []string{}, []string{}, []index.Calibration{}
	// Kafka goes first, so that a lag of zero vouches for everything written before this call.
	spans, kafkaErr := a.askKafka(ctx, s)
	served, natsErr := a.askWorkers(ctx, s)
	var stored protocol.Offsets
	if c != nil {
		ends, err := c.Ends(ctx)
		if err == nil {
			err = a.askStore(ctx, c, s, ends, spans, served)
		}
		if err != nil {
			return nil, err
		}
		stored = ends.Offsets()
	}
	if served {
		a.findStuckWorkers(ctx, s, spans, stored)
	}
	if spans != nil {
		s.Lag = behind(s.Offsets, endsOf(spans))
	}
	for _, failure := range []error{kafkaErr, natsErr} {
		if failure != nil {
			s.problem("%v", failure)
		}
	}
	return s, cmp.Or(kafkaErr, natsErr)
}

func endsOf(spans []stream.Span) protocol.Offsets {
	ends := protocol.Offsets{}
	for p, span := range spans {
		ends[int32(p)] = span.End
	}
	return ends
}

func (a *Admin) askKafka(ctx context.Context, s *Status) ([]stream.Span, error) {
	kafka, err := a.kafka()
	if err != nil {
		return nil, err
	}
	_, err = kafka.Describe(ctx, s.Topic, s.Keyed)
	switch {
	case errors.Is(err, stream.ErrNoTopic):
		s.problem("topic %s does not exist, so nothing can be written", s.Topic)
		return nil, nil
	case errors.Is(err, stream.ErrCompacted):
		s.problem("%v", err)
	case err != nil:
		return nil, err
	}
	spans, err := kafka.Offsets(ctx, s.Topic)
	if err != nil {
		return nil, err
	}
	return spans, findOpenTransactions(ctx, kafka, s, spans)
}

// askWorkers reports whether the query workers gave the whole collection's counts.
func (a *Admin) askWorkers(ctx context.Context, s *Status) (served bool, err error) {
	cairn, err := a.client()
	if err != nil {
		return false, err
	}
	conn, _ := a.nats() // the client has it
	workers, err := protocol.Workers(ctx, conn, s.Name)
	if err != nil {
		return false, err
	}
	s.Workers = append(s.Workers, workers...)
	if slices.ContainsFunc(workers, func(w protocol.Worker) bool { return w.State == protocol.Serving }) {
		if status, err := cairn.Status(ctx, s.Name, client.Receipt{}); err != nil {
			s.problem("the query workers do not answer: %v", err)
		} else {
			problems := s.Problems
			s.Status, served = *status, len(status.MissingShards) == 0
			s.Problems = append(problems, status.Problems...)
		}
	}
	if len(workers) == 0 {
		s.problem("%s", noQueryWorker)
	}
	for _, w := range workers {
		switch w.State {
		case protocol.Loading:
			s.problem("query worker %s is still loading the collection", w.ID)
		case protocol.Absent:
			s.problem(otherStore, w.ID)
		case protocol.Serving:
		}
		for _, p := range w.Problems {
			s.problem("%s", p)
		}
	}
	return served, nil
}

func (a *Admin) askStore(ctx context.Context, c *collection.Collection, s *Status, ends collection.Positions, spans []stream.Span, served bool) error {
	cat := c.Catalog()
	s.Shards = cat.Shards
	s.Rejected, s.Skipped, s.RolledBack = ends.Total().Rejected, ends.Total().Skipped, !cat.RolledBack.IsZero()
	s.Building = slices.ContainsFunc(cat.Claims, func(c collection.Claim) bool { return c.Running(time.Now()) })
	for _, problem := range append(cat.BadManifests(), cat.RejectingProblems(ends)...) {
		s.problem("%s", problem)
	}
	if !served {
		s.Snapshot, s.Offsets = cat.Serving, ends.Offsets()
		if err := a.countRows(ctx, cat, ends, s); err != nil {
			s.problem("the rows cannot be counted: %v", err)
		}
	}
	if v := cat.Version(s.Snapshot); v != nil && len(v.Parts) > 0 {
		s.SnapshotBytes, s.SnapshotCreated, s.Encoding = v.Size(), v.Created, v.Parts[0].Info.Encoding
		if !served {
			s.Calibration = append([]index.Calibration{}, v.Parts[0].Info.Calibration...)
		}
	}
	a.findReplaced(ctx, cat, s, ends, spans)
	return findStuckPartitions(ctx, c, s, ends, spans)
}

func (a *Admin) countRows(ctx context.Context, cat *collection.Catalog, ends collection.Positions, s *Status) error {
	var bytes, writes int64
	s.Rows = 0
	if cat.Serving != 0 {
		s.Rows, bytes = cat.Version(cat.Serving).Rows(), cat.Version(cat.Serving).Size()
	}
	for shard := range cat.Shards {
		writes = max(writes, ends.Total().Writes-cat.Covered(cat.ServingPart(shard)).Total().Writes)
	}
	s.TailRows, s.Estimated = int(writes), writes > 0
	if writes == 0 || bytes+writes*int64(4*cat.Dim) > maxCountedBytes {
		return nil
	}
	return a.ReadRows(ctx, cat.Name, 0, func(_ index.Schema, shards []*index.Index) error {
		s.Rows, s.TailRows, s.RowsWithoutVector, s.UnappliedPatches, s.Estimated = 0, 0, 0, 0, false
		for _, shard := range shards {
			stats := shard.Stats()
			s.Rows += stats.Rows
			s.TailRows += stats.TailRows
			s.RowsWithoutVector += stats.RowsWithoutVector
			s.UnappliedPatches += stats.UnappliedPatches
		}
		names, err := index.Shards(shards).FieldNames(protocol.MaxFields + 1)
		s.AddFields(names, false)
		return err
	})
}

// Rejects returns the newest of what ingest has refused, or all with a limit of 0, and how many the rejects topic still holds.
func (a *Admin) Rejects(ctx context.Context, name string, limit int) (newest []ingest.Reject, total int, _ error) {
	cat, err := a.Catalog(ctx, name)
	if err != nil {
		return nil, 0, err
	}
	kafka, err := a.kafka()
	if err != nil {
		return nil, 0, err
	}
	newest = []ingest.Reject{}
	for reject, err := range ingest.Rejects(ctx, kafka, cat) {
		if err != nil {
			return nil, 0, err
		}
		total++
		newest = append(newest, reject)
		if limit > 0 && len(newest) > limit {
			newest = newest[1:]
		}
	}
	return newest, total, nil
}
