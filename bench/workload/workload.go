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
	run(ctx context.Context, out benchkit.Report) error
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
	return errors.Join(workloads[parsed.Selected().Name].run(ctx, out), out.Flush())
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

// setFlags choose a data set. It stays mapped until the program ends.
type setFlags struct {
	Dir     string `arg:"" type:"existingdir" help:"The data set's folder."`
	Rows    int    `placeholder:"N" help:"Use only its first N rows."`
	Queries int    `default:"1000" help:"Use only its first queries."`
}

func (f setFlags) open() (*benchkit.Set, error) { return benchkit.Open(f.Dir, f.Rows, f.Queries) }

// withRig opens the set, and measures on a rig for its schema.
func (f setFlags) withRig(ctx context.Context, o rig.Options, measure func(*rig.Rig, *benchkit.Set) error) error {
	set, err := f.open()
	if err != nil {
		return err
	}
	o.Schema = set.Schema
	return rig.Run(ctx, o, func(r *rig.Rig) error { return measure(r, set) })
}

// realServers asks for Apache Kafka and an S3 server.
func realServers() rig.Options { return rig.Options{Servers: &teststack.Options{}} }
