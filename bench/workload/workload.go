// Package workload has a file for each benchmark of the program in bench/. A workload is a struct of flags with a run
// method, which its file registers.
package workload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"

	"github.com/alecthomas/kong"

	"github.com/cairn-search/cairn/bench/rig"
	"github.com/cairn-search/cairn/internal/benchkit"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

type workload interface {
	run(ctx context.Context, out benchkit.Report)
}

var (
	workloads = map[string]workload{}
	commands  []kong.Option
)

func register(name, help string, w workload) {
	workloads[name] = w
	commands = append(commands, kong.DynamicCommand(name, help, "", w))
}

// Run runs the workload that the arguments name. It prints the figures that it has, even after a failure.
func Run(ctx context.Context, args []string, stdout io.Writer) error {
	parser, err := kong.New(&struct{}{}, append(slices.Clip(commands), kong.Name("bench"),
		kong.KindMapper(reflect.Int, kong.MapperFunc(decodeCount)))...)
	if err != nil {
		return err
	}
	parsed, err := parser.Parse(args)
	if err != nil {
		return err
	}
	out := benchkit.NewReport(stdout)
	err = rig.Catch(func() { workloads[parsed.Selected().Name].run(ctx, out) })
	return errors.Join(err, out.Flush())
}

// decodeCount reads every integer flag. All are counts of something, and none makes sense below 1.
func decodeCount(ctx *kong.DecodeContext, target reflect.Value) error {
	text := ctx.Scan.Pop().String()
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return fmt.Errorf("%q is not a whole number above zero", text)
	}
	target.SetInt(int64(n))
	return nil
}

// onSet is what the workloads on one data set share: the flags that choose it, and what they measure with.
type onSet struct {
	Folder  string `arg:"" name:"dir" type:"existingdir" help:"The data set's folder."`
	Rows    int    `placeholder:"N" help:"Use only its first N rows."`
	Queries int    `default:"1000" help:"Use only its first queries."`

	*rig.Rig `kong:"-"`
	set      *benchkit.Set
	out      benchkit.Report
}

// open maps the set, until the program ends.
func (w *onSet) open() *benchkit.Set { return rig.Must(benchkit.Open(w.Folder, w.Rows, w.Queries)) }

// withRig opens the set, and measures on a rig for its schema.
func (w *onSet) withRig(ctx context.Context, out benchkit.Report, o rig.Options, measure func()) {
	w.set, w.out = w.open(), out
	o.Schema = w.set.Schema
	rig.Run(ctx, o, func(r *rig.Rig) {
		w.Rig = r
		measure()
	})
}

// realServers asks for Apache Kafka and an S3 server.
func realServers() rig.Options { return rig.Options{Servers: &teststack.Options{}} }
