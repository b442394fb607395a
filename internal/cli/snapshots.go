package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/cairn-search/cairn/internal/admin"
)

type buildCommand struct {
	Name    collectionName `arg:"" predictor:"collection" help:"The collection."`
	Shard   []int          `placeholder:"I" help:"Build only these shards."`
	Threads uint16         `placeholder:"N" help:"Cores to use (default all)."`
	Force   bool           `help:"Make the graph and the model anew, even if nothing changed."`
}

func (*buildCommand) Help() string {
	return `Builds on this machine, from the rows in the store, and returns once every running query worker serves the result. Rows are searchable without a build: a snapshot makes searching them faster. Example:

	cairn build docs`
}

func (c *buildCommand) Run(ctx context.Context, s *session) error {
	s.progress("building", unknown)
	built, err := s.Build(ctx, string(c.Name), admin.BuildOptions{Shards: c.Shard, Threads: int(c.Threads), Force: c.Force, Progress: s.progress})
	if err != nil {
		return err
	}
	line := fmt.Sprintf("Built version %d of %s in %.1f s: %s, %s. %s",
		built.Version, c.Name, built.Seconds, count(built.Rows, "row"), size(built.Bytes), servedBy(built.Workers))
	switch {
	case built.Built:
	case built.Version == 0:
		line = fmt.Sprintf("Nothing to build: %s has no rows yet.", c.Name)
	default:
		line = fmt.Sprintf("Nothing to build: version %d of %s is up to date.", built.Version, c.Name)
	}
	return s.print(built, line)
}

func servedBy(workers int) string {
	if workers == 0 {
		return "No query worker is serving it yet."
	}
	return fmt.Sprintf("Served by %s.", count(workers, "query worker"))
}

type snapshotsCommand struct {
	Name collectionName `arg:"" predictor:"collection" help:"The collection."`
}

func (*snapshotsCommand) Help() string {
	return `The oldest comes first. Any of them can be searched, or served again. Examples:

	cairn snapshots docs
	cairn search docs --snapshot 3 --queries queries.npy`
}

func (c *snapshotsCommand) Run(ctx context.Context, s *session) error {
	list, err := s.Snapshots(ctx, string(c.Name))
	if err != nil {
		return err
	}
	t := newTable("VERSION", "ROWS", "SIZE", "CREATED")
	for _, v := range list {
		serving := ""
		if v.Serving {
			serving = "serving"
		}
		t.add(decimal(v.Version), grouped(v.Rows), size(v.Bytes), v.Created.UTC().Format(time.RFC3339), serving)
	}
	return s.showList(list, t, fmt.Sprintf("%s has no snapshot yet. 'cairn build %[1]s' makes one.", c.Name))
}

type rollbackCommand struct {
	Name     collectionName `arg:"" predictor:"collection" help:"The collection."`
	Version  int64          `arg:"" name:"v" help:"A version that 'cairn snapshots' lists."`
	NoVerify bool           `help:"Do not download and check the version's files first."`
}

func (*rollbackCommand) Help() string {
	return `This undoes a build, not writes: rows written since that version are replayed on top of it. The builder then holds off for a while, and 'cairn build' ends that. Example:

	cairn rollback docs 3`
}

func (c *rollbackCommand) Run(ctx context.Context, s *session) error {
	s.progress("rolling back", unknown)
	served, err := s.Rollback(ctx, string(c.Name), c.Version, !c.NoVerify, s.progress)
	if err != nil {
		return err
	}
	return s.print(served, fmt.Sprintf("Rolled %s back to version %d, with every later write kept. %s", c.Name, c.Version, servedBy(served.Workers)))
}

type verifyCommand struct {
	Name collectionName `arg:"" predictor:"collection" help:"The collection."`
}

func (*verifyCommand) Help() string {
	return `Downloads every retained snapshot and segment, names those that are damaged or missing, and then exits with code 1. It changes nothing. Example:

	cairn verify docs`
}

func (c *verifyCommand) Run(ctx context.Context, s *session) error {
	s.progress("verifying", unknown)
	report, err := s.Verify(ctx, string(c.Name), s.progress)
	if err != nil {
		return err
	}
	read := fmt.Sprintf("%s and %s", count(report.Versions, "version"), count(report.Segments, "segment"))
	if len(report.Problems) == 0 {
		return s.print(report, fmt.Sprintf("%s is sound: read %s.", c.Name, read))
	}
	if err := s.print(report, report.Problems...); err != nil {
		return err
	}
	return fmt.Errorf("%s is damaged: %s in %s; run 'cairn repair %[1]s'", c.Name, count(len(report.Problems), "problem"), read)
}
