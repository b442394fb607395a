// Package bench measures recall and speed in process, through the code that a query worker runs: one
// thread, one query at a time.
package bench

import (
	"context"
	"encoding/json"
	"io"
	"os"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/benchkit"
)

// Command holds the flags of `cairn bench`.
type Command struct {
	Dir      string `arg:"" type:"existingdir" help:"Folder with base.fvecs, query.fvecs, truth.ivecs and metric, or SIFT1M or GIST1M as unpacked."`
	JSON     bool   `name:"json" help:"Print JSON."`
	Queries  int    `placeholder:"N" help:"Use only the first N queries."`
	Rows     int    `placeholder:"N" help:"Use only the first N rows, and find the true neighbours by a scan."`
	Snapshot string `placeholder:"FILE" help:"Keep the snapshot in FILE, and reuse it if it is there."`

	Paper      bool   `xor:"mode" help:"Compare the paper's methods, with its settings."`
	Neighbours int    `placeholder:"N" help:"With --paper: neighbours in the graph. The paper has 30, and 50 for its 960 dimensions."`
	Words      []int  `placeholder:"N,N" help:"With --paper: the vocabulary size of each RVQ stage. The paper has 256,256."`
	Targets    bool   `xor:"mode" help:"Measure the recall that each recall target gives."`
	Filters    bool   `xor:"mode" help:"Measure filtered searches."`
	Masks      string `placeholder:"DIR" help:"With --filters: write each filter's rows, queries and answers to DIR, for other libraries."`
	Live       bool   `xor:"mode" help:"Measure with a tail, and with deleted rows."`
	Batches    bool   `xor:"mode" help:"Measure batches of 100 beside single searches, on one thread and on all."`
}

// result is what one mode measured. As JSON, it is what --json prints.
type result interface {
	print(out benchkit.Report)
}

// session is one run of the command.
type session struct {
	*Command
	set       *benchkit.Set
	log       io.Writer
	scratch   string
	snapshots []*index.Snapshot
}

// Run measures, and prints results to stdout and progress to stderr.
func (c *Command) Run(ctx context.Context, stdout, stderr io.Writer) error {
	set, err := benchkit.Open(c.Dir, c.Rows, c.Queries)
	if err != nil {
		return err
	}
	defer set.Close()
	s := &session{Command: c, set: set, log: stderr}
	if s.scratch, err = os.MkdirTemp("", "cairn-bench-"); err != nil {
		return err
	}
	defer s.close()
	mode := s.sweepBeams
	switch {
	case c.Paper:
		mode = s.paper
	case c.Targets:
		mode = s.targets
	case c.Filters:
		mode = s.filters
	case c.Live:
		mode = s.live
	case c.Batches:
		mode = s.batches
	}
	r, err := mode(ctx)
	if err != nil {
		return err
	}
	if c.JSON {
		return json.NewEncoder(stdout).Encode(r)
	}
	out := benchkit.NewReport(stdout)
	r.print(out)
	return out.Flush()
}

// close ignores failures, since the results stand without it.
func (s *session) close() {
	for _, snapshot := range s.snapshots {
		_ = snapshot.Close()
	}
	_ = os.RemoveAll(s.scratch)
}
