package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/admin/repair"
)

type repairCommand struct {
	Name    collectionName `arg:"" predictor:"collection" help:"The collection."`
	DryRun  bool           `help:"Say what would be done, and change nothing."`
	From    []string       `predictor:"directory" sep:"none" placeholder:"DIR" help:"A worker's --cache-dir, or a copy of one, to take lost files from. May be repeated."`
	Threads uint16         `placeholder:"N" help:"Cores to use for a build (default all)."`
}

func (*repairCommand) Help() string {
	return `Mends what 'cairn verify' finds, from Kafka, a cache or an older version, and resumes a partition that stopped because Kafka lost messages. The workers can keep running, and it is safe to interrupt. If something cannot be had from anywhere, it says what and exits with code 1. Examples:

	cairn repair docs --dry-run
	cairn repair docs --from /var/cache/cairn`
}

func (c *repairCommand) Run(ctx context.Context, s *session) error {
	schemas, err := s.registry.Open()
	if err != nil {
		return err
	}
	s.progress("repairing", unknown)
	report, err := s.Repair(ctx, repair.Config{
		Name: string(c.Name), Copies: c.From, DryRun: c.DryRun, Registry: schemas, Build: admin.BuildOptions{Threads: int(c.Threads), Progress: s.progress},
	})
	if err != nil && (report == nil || len(report.Steps) == 0) {
		return err
	}
	if err == nil && len(report.Missing) > 0 {
		err = fmt.Errorf("%s cannot be repaired from what is at hand", c.Name)
	}
	result := struct {
		*repair.Report
		DryRun bool `json:"dry_run"`
	}{report, c.DryRun}
	return errors.Join(err, s.print(result, c.describe(report, err == nil)...))
}

func (c *repairCommand) describe(report *repair.Report, succeeded bool) (lines []string) {
	label := "Done: "
	if c.DryRun {
		label = "To do: "
	}
	for _, step := range report.Steps {
		lines = append(lines, label+step.Description)
	}
	for _, missing := range report.Missing {
		lines = append(lines, "Missing: "+missing)
	}
	switch {
	case !succeeded:
		return lines
	case len(lines) == 0:
		return []string{fmt.Sprintf("%s is sound: nothing to repair.", c.Name)}
	case c.DryRun:
		return append(lines, fmt.Sprintf("Nothing was changed. 'cairn repair %s' does this.", c.Name))
	}
	return append(lines, fmt.Sprintf("%s is repaired.", c.Name))
}
