// Package service is the frame around each program: flags and their variables, exit codes, signals,
// logging, and a worker's HTTP endpoints.
package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"reflect"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/cairn-search/cairn/internal/config"
)

// version is set by the linker in a release.
var version string

// Version returns the release that this program was built from.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return "devel"
}

// NewParser returns the parser for a program whose flags are the fields of grammar. Each flag of the
// program itself is also read from a CAIRN_ variable, unless it is tagged `env:"-"`.
func NewParser(name, description string, grammar any, extra ...kong.Option) *kong.Kong {
	return kong.Must(grammar, append([]kong.Option{
		kong.Name(name),
		kong.Description(description),
		kong.Vars{"version": name + " " + Version()},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, FlagsLast: true, WrapUpperBound: 120}),
		kong.PostBuild(func(k *kong.Kong) error { bindVariables(k.Model.Node); return nil }),
	}, extra...)...)
}

// bindVariables stands in for kong.DefaultEnvars, which would spell CAIRN_S3_ as CAIRN_S_3_, and would
// take an empty variable, such as Compose passes on, for a value.
func bindVariables(node *kong.Node) {
	for _, flag := range node.Flags {
		var variable string
		switch {
		case len(flag.Envs) > 0:
			variable = strings.TrimPrefix(flag.Envs[0], "-")
		case node.Parent == nil && flag.Name != "help":
			variable = "CAIRN_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		}
		flag.Envs, flag.Tag.Envs = nil, nil
		var notes []string
		if flag.PlaceHolder != "" && flag.Default != "" {
			notes = append(notes, "default "+flag.Default)
		}
		if variable != "" {
			notes = append(notes, "$"+variable)
			if os.Getenv(variable) != "" {
				flag.Envs, flag.Tag.Envs = []string{variable}, []string{variable}
			}
		}
		if len(notes) > 0 {
			flag.Help = strings.TrimSuffix(flag.Help, ".") + " (" + strings.Join(notes, "; ") + ")."
			flag.OrigHelp = "${env}" // stops kong from naming the variable again
		}
	}
	for _, child := range node.Children {
		bindVariables(child)
	}
}

// Parse parses args. Its errors are usage errors that say where the help is.
func Parse(parser *kong.Kong, args []string) (*kong.Context, error) {
	parsed, err := parser.Parse(joinSecrets(parser.Model.Flags, args))
	if err == nil {
		return parsed, nil
	}
	command := parser.Model.Name
	if failed, ok := errors.AsType[*kong.ParseError](err); ok && failed.Context != nil && failed.Context.Selected() != nil {
		command = failed.Context.Selected().FullPath()
	}
	return nil, config.Usagef("%w (see '%s --help')", err, command)
}

// joinSecrets writes "--flag secret" as "--flag=secret". Otherwise kong would refuse a secret that
// starts with a hyphen, and quote it.
func joinSecrets(flags []*kong.Flag, args []string) []string {
	args = slices.Clone(args)
	for i := 0; i+1 < len(args) && args[i] != "--"; i++ {
		isSecret := slices.ContainsFunc(flags, func(flag *kong.Flag) bool {
			return args[i] == "--"+flag.Name && flag.Target.Type() == reflect.TypeFor[config.Secret]()
		})
		if isSecret && args[i+1] != "--" {
			args = slices.Replace(args, i, i+2, args[i]+"="+args[i+1])
		}
	}
	return args
}

// SignalContext returns a context that ends at SIGINT or SIGTERM. A second signal kills the process.
func SignalContext() (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// Report prints err, if any, on one line and returns the exit code: 0, 1, or 2 for bad usage.
func Report(w io.Writer, name string, err error) int {
	if err == nil {
		return 0
	}
	fmt.Fprintf(w, "%s: %s\n", name, Printable(strings.ReplaceAll(config.Redact(err.Error()), "\n", "; ")))
	if _, ok := errors.AsType[config.UsageError](err); ok {
		return 2
	}
	return 1
}
