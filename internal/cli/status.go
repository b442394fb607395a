package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/protocol"
)

const statusesAtOnce = 16

type statusCommand struct {
	Name  collectionName `arg:"" optional:"" predictor:"collection" help:"The collection. Without it, a line for each."`
	Check bool           `help:"Exit with code 1 if anything is wrong."`
}

func (*statusCommand) Help() string {
	return `Lag counts the Kafka messages that searches do not reflect yet. Tail rows are those newer than the snapshot. Examples:

	cairn status
	cairn status docs --json`
}

func (c *statusCommand) Run(ctx context.Context, s *session) error {
	list, incomplete := []protocol.Collection{{Name: string(c.Name)}}, error(nil)
	if c.Name == "" {
		list, incomplete = s.List(ctx)
	}
	s.progress("asking Kafka, the store and the workers", unknown)
	all, errs := make([]*admin.Status, len(list)), make([]error, len(list))
	var group errgroup.Group
	group.SetLimit(statusesAtOnce)
	for i, listed := range list {
		group.Go(func() error {
			all[i], errs[i] = s.Status(ctx, listed.Name)
			return nil
		})
	}
	_ = group.Wait() // the errors are in errs
	incomplete = cmp.Or(incomplete, cmp.Or(errs...))
	all = slices.DeleteFunc(all, func(s *admin.Status) bool { return s == nil })
	if len(all) == 0 && incomplete != nil {
		return incomplete
	}
	if err := cmp.Or(ctx.Err(), c.print(s, all), incomplete); err != nil {
		return err
	}
	for _, status := range all {
		if c.Check && len(status.Problems) > 0 {
			return fmt.Errorf("%s has %s", status.Name, count(len(status.Problems), "problem"))
		}
	}
	return nil
}

func (c *statusCommand) print(s *session, all []*admin.Status) error {
	if c.Name == "" {
		return s.showList(all, overview(all), noCollections)
	}
	if err := s.show(all[0], details(all[0])); err != nil || s.json {
		return err
	}
	return calibration(all[0].Calibration).write(s.stdout)
}

func overview(all []*admin.Status) *table {
	t := newTable("NAME", "DIM", "METRIC", "ROWS", "TAIL", "SNAPSHOT", "LAG", "REJECTED", "HEALTH")
	for _, s := range all {
		health := "ok"
		if len(s.Problems) > 0 {
			health = s.Problems[0]
		}
		if len(s.Problems) > 1 {
			health += fmt.Sprintf(" (and %d more)", len(s.Problems)-1)
		}
		lag := grouped(s.Lag)
		if s.Lag < 0 {
			lag = "?"
		}
		t.add(s.Name, decimal(s.Dim), s.Metric.String(), grouped(s.Rows), grouped(s.TailRows), decimal(s.Snapshot), lag, grouped(s.Rejected), health)
	}
	return t
}

func details(s *admin.Status) *table {
	t := newTable("Collection", fmt.Sprintf("%s: %s, %s, %s", s.Name, count(s.Dim, "dimension"), s.Metric, count(s.Shards, "shard")))
	if len(s.Problems) == 0 {
		t.add("Health", "ok")
	}
	for _, problem := range s.Problems {
		t.add("PROBLEM", problem)
	}
	if s.Estimated {
		t.add("Rows", fmt.Sprintf("%s in the snapshot, and %s since", grouped(s.Rows), count(s.TailRows, "write")))
	} else {
		t.add("Rows", fmt.Sprintf("%s, with %s in the tail", grouped(s.Rows), grouped(s.TailRows)))
	}
	if s.RowsWithoutVector > 0 {
		t.add("No vector", count(s.RowsWithoutVector, "row"))
	}
	if names := strings.Join(s.Fields, ", "); s.MoreFields {
		t.add("Fields", names+", and more")
	} else if names != "" {
		t.add("Fields", names)
	}
	t.add("Snapshot", snapshotText(s))
	if s.Encoding != "" {
		t.add("Encoding", s.Encoding)
	}
	if live := s.LiveRecall; live.Queries > 0 {
		t.add("Live recall", fmt.Sprintf("%.3f for a target of %g, in %s", live.Recall, index.DefaultRecall, count(live.Queries, "audit")))
	}
	if w := s.WorstRecall; w != nil {
		t.add("Worst kind", fmt.Sprintf("%.3f for a target of %.3g, in %s (%s)", w.Recall, w.Target, count(w.Queries, "audit"), w.Kind))
	}
	for _, r := range s.Raised {
		t.add("Raised", fmt.Sprintf("%.2g times the reach (%s)", r.Reach, r.Kind))
	}
	t.add("Topic", topicText(s))
	if s.Lag < 0 {
		t.add("Lag", "unknown")
	} else {
		t.add("Lag", count(s.Lag, "message"))
	}
	if s.Rejected == 0 {
		t.add("Rejected", "0")
	} else {
		t.add("Rejected", fmt.Sprintf("%s ('cairn rejects %s' says why)", grouped(s.Rejected), s.Name))
	}
	if s.UnappliedPatches > 0 {
		t.add("Unapplied", english.Plural(int(s.UnappliedPatches), "patch", "patches")+" that found no row")
	}
	if s.Skipped > 0 {
		t.add("Skipped", count(s.Skipped, "message")+" that Kafka had trimmed")
	}
	for _, w := range s.Workers {
		text := fmt.Sprintf("%s: %s", w.ID, w.State)
		if w.State == protocol.Serving && w.Snapshot > 0 {
			text += fmt.Sprintf(" version %d", w.Snapshot)
		}
		if s.Shards > 1 {
			text += fmt.Sprintf(", shards %v", w.Shards)
		}
		t.add("Query worker", text)
	}
	return t
}

func topicText(s *admin.Status) string {
	parts := []string{s.Topic, count(s.Partitions, "partition")}
	if s.Keyed {
		parts = append(parts, "keyed")
	}
	if s.ReadOnly {
		parts = append(parts, "read-only")
	}
	if s.IDColumn != "" {
		parts = append(parts, fmt.Sprintf("ids in %q", s.IDColumn))
	}
	if s.VectorColumn != "" {
		parts = append(parts, fmt.Sprintf("vectors in %q", s.VectorColumn))
	}
	if len(s.ExcludeColumns) > 0 {
		parts = append(parts, fmt.Sprintf("without %q", s.ExcludeColumns))
	}
	return strings.Join(parts, ", ")
}

func snapshotText(s *admin.Status) string {
	parts := []string{"none yet"}
	if s.Snapshot > 0 {
		parts[0] = "version " + decimal(s.Snapshot)
	}
	if !s.SnapshotCreated.IsZero() {
		parts = append(parts, size(s.SnapshotBytes), "built "+humanize.Time(s.SnapshotCreated))
	}
	if s.RolledBack {
		parts = append(parts, "after a rollback")
	}
	if s.Building {
		parts = append(parts, "a build is running")
	}
	return strings.Join(parts, ", ")
}

// calibration has a row for each recall and a column for each k.
func calibration(points []index.Calibration) *table {
	t := new(table)
	if len(points) == 0 {
		return t
	}
	var ks []int
	var recalls []float64
	beams := map[index.Calibration]string{}
	for _, p := range points {
		ks, recalls = append(ks, p.K), append(recalls, p.Recall)
		beam := "scan"
		if p.Beam > 0 {
			beam = decimal(p.Beam)
		}
		beams[index.Calibration{K: p.K, Recall: p.Recall}] = beam
	}
	slices.Sort(ks)
	slices.Sort(recalls)
	ks, recalls = slices.Compact(ks), slices.Compact(recalls)
	header := []string{"Calibration"}
	for _, k := range ks {
		header = append(header, "k="+decimal(k))
	}
	t.add()
	t.add(header...)
	for _, recall := range recalls {
		row := []string{fmt.Sprintf("beam for recall %g", recall)}
		for _, k := range ks {
			row = append(row, beams[index.Calibration{K: k, Recall: recall}])
		}
		t.add(row...)
	}
	return t
}
