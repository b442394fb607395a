package op

import (
	"encoding/json"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/protocol"
)

var statusRead = newRead(protocol.OpStatus, func() read { return status{} }, 0, "after", "timeout_ms")

// status is a request for a collection's settings, counts and problems.
type status struct{}

func (status) set(*Call, string) {}

func (r status) answer(c *Call) error {
	c.AllowPartial = true // a missing shard is one of the problems
	partials, err := describing.scatter(c, c.Replica.Remote, &r)
	if err != nil {
		return err
	}
	sum := partials[0]
	for _, other := range partials[1:] {
		addStatus(sum.Status, other.Status)
		sum.Doubts.Add(other.Doubts)
	}
	sum.Status.Position = c.at
	sum.Status.Problems = append(append(sum.Status.Problems, c.unanswered...), protocol.DoubtProblems(sum.Status.Name, sum.Doubts)...)
	c.out, err = json.Marshal(sum.Status)
	return err
}

// addStatus adds other shards' counts, fields, calibration, audits and problems to sum.
func addStatus(sum, other *protocol.Status) {
	sum.Rows += other.Rows
	sum.TailRows += other.TailRows
	sum.RowsWithoutVector += other.RowsWithoutVector
	sum.UnappliedPatches += other.UnappliedPatches
	sum.AddFields(other.Fields, other.MoreFields)
	sum.Audits.Merge(other.Audits)
	for _, c := range other.Calibration {
		i := slices.IndexFunc(sum.Calibration, func(d index.Calibration) bool { return d.K == c.K && d.Recall == c.Recall })
		if i < 0 {
			sum.Calibration = append(sum.Calibration, c)
		} else {
			sum.Calibration[i].Beam = max(sum.Calibration[i].Beam, c.Beam)
		}
	}
	for _, problem := range other.Problems {
		if !slices.Contains(sum.Problems, problem) {
			sum.Problems = append(sum.Problems, problem)
		}
	}
}

// shardsStatus has its doubts as counts, which can be summed, and not yet as problems.
type shardsStatus struct {
	Status *protocol.Status
	Doubts index.DoubtCounts
}

var describing = collector[status, shardsStatus]{protocol.OpStatus, func(l *local, _ *status) (shardsStatus, error) {
	var doubts index.DoubtCounts
	cat, report := l.view.Catalog, l.call.Replica.Report()
	sum := &protocol.Status{
		Name: cat.Name, Settings: cat.ForWriters(), Shards: cat.Shards, Rejected: l.view.Rejected, Audits: report.Audits, Stale: report.Stale,
		Calibration: []index.Calibration{}, Problems: append([]string{}, report.Problems...),
	}
	for _, s := range l.shards {
		stats := s.Index.Stats()
		own := &protocol.Status{Rows: stats.Rows, TailRows: stats.TailRows, RowsWithoutVector: stats.RowsWithoutVector, UnappliedPatches: stats.UnappliedPatches}
		doubts.Add(stats.Doubts)
		if s.Part != nil {
			own.Calibration = s.Part.Info.Calibration
		}
		addStatus(sum, own)
	}
	names, err := l.indexes.FieldNames(protocol.MaxFields + 1)
	sum.AddFields(names, false)
	return shardsStatus{sum, doubts}, err
}}
