// Package cli is the cairn command line: its flags, its help and what it prints.
package cli

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/alecthomas/kong"

	"github.com/cairn-search/cairn/internal/admin"
	"github.com/cairn-search/cairn/internal/config"
	"github.com/cairn-search/cairn/internal/protocol"
	"github.com/cairn-search/cairn/internal/worker/service"
)

const (
	program     = "cairn"
	description = `Vector search for data that flows through Kafka. See it work, then try your own embeddings:

	cairn demo
	cairn dev --dir /tmp/cairn           # in another terminal
	source /tmp/cairn/env
	cairn create docs --dim 384 --metric cosine
	cairn load docs embeddings.parquet
	cairn search docs --queries queries.npy`
)

type root struct {
	Demo demoCommand `cmd:"" group:"Try it" help:"Start a throwaway stack, load, build, search, and print recall and speed."`
	Dev  devCommand  `cmd:"" group:"Try it" help:"Run a broker, NATS, a store and the three workers on loopback."`

	Create  createCommand  `cmd:"" group:"Collections" help:"Create a collection and its topic."`
	List    listCommand    `cmd:"" group:"Collections" help:"List the collections and their settings."`
	Status  statusCommand  `cmd:"" group:"Collections" help:"Show the state of one collection or all, and what is wrong."`
	Rejects rejectsCommand `cmd:"" group:"Collections" help:"List the input that ingest refused, and why."`
	Drop    dropCommand    `cmd:"" group:"Collections" help:"Delete a collection."`

	Load   loadCommand   `cmd:"" group:"Rows" help:"Send the rows of files through Kafka, and wait until they are searchable."`
	Delete deleteCommand `cmd:"" group:"Rows" help:"Delete rows by id or by filter, and wait until searches no longer find them."`
	Search searchCommand `cmd:"" group:"Rows" help:"Find the nearest rows."`
	Get    getCommand    `cmd:"" group:"Rows" help:"Read rows by id."`
	Count  countCommand  `cmd:"" group:"Rows" help:"Count the rows that pass a filter."`
	Rows   rowsCommand   `cmd:"" group:"Rows" help:"List the rows that pass a filter."`
	Export exportCommand `cmd:"" group:"Rows" help:"Write every row to a Parquet, Arrow or JSON Lines file."`

	Build     buildCommand     `cmd:"" group:"Snapshots" help:"Build and publish a snapshot now."`
	Snapshots snapshotsCommand `cmd:"" group:"Snapshots" help:"List the retained versions."`
	Rollback  rollbackCommand  `cmd:"" group:"Snapshots" help:"Serve an older version's index. No write is lost."`
	Verify    verifyCommand    `cmd:"" group:"Snapshots" help:"Check every stored file of a collection."`
	Repair    repairCommand    `cmd:"" group:"Snapshots" help:"Mend damaged files, and resume after Kafka has lost messages."`

	Bench      benchCommand      `cmd:"" group:"Tools" help:"Measure recall and speed in process."`
	Completion completionCommand `cmd:"" group:"Tools" help:"Print a shell completion script."`

	JSON    bool          `name:"json" help:"Print results as JSON."`
	Quiet   bool          `short:"q" help:"Show no progress or hints."`
	Timeout time.Duration `default:"1m" placeholder:"TIME" help:"Give up on workers that make no progress for this long."`
	service.Flags
	config.Memory
	CacheDir  string          `group:"Memory" predictor:"directory" placeholder:"DIR" help:"Where build, export, verify and repair keep files, if not in a temporary directory."`
	CacheSize config.Size     `group:"Memory" default:"10GiB" placeholder:"SIZE" help:"Delete snapshots there that are not in use to stay below this."`
	Kafka     config.Kafka    `embed:""`
	NATS      config.NATS     `embed:""`
	Store     config.Store    `embed:""`
	Registry  config.Registry `embed:""`
}

func (r *root) Validate() error {
	if r.Timeout <= 0 {
		return errors.New("--timeout must be above zero, such as 30s")
	}
	return nil
}

// collectionName is an argument that is checked before it reaches a subject or a key.
type collectionName string

func (n collectionName) Validate() error {
	if n == "" {
		return nil // kong reports it missing, where it is needed
	}
	return protocol.CheckName(string(n))
}

// session is what a command works with.
type session struct {
	*admin.Admin
	*console
	stdout   io.Writer
	json     bool
	memory   int64
	log      *slog.Logger
	registry config.Registry
}

// show ends any progress, and prints a result as JSON, or else as a table for people.
func (s *session) show(result any, t *table) error {
	s.endProgress()
	if s.json {
		return writeJSON(s.stdout, result)
	}
	return t.write(s.stdout)
}

// showList is show for a table with a heading. If that is all it has, people get the note instead.
func (s *session) showList(result any, t *table, note string) error {
	if len(t.rows) == 1 && !s.json {
		s.note("%s", note)
		return nil
	}
	return s.show(result, t)
}

// print is show with plain lines for people.
func (s *session) print(result any, lines ...string) error {
	t := new(table)
	for _, line := range lines {
		t.add(line)
	}
	return s.show(result, t)
}

// willStream prepares for a job that prints as it goes. On a terminal a bar would overwrite that.
func (s *session) willStream() { s.noProgress = s.noProgress || terminalWidth(s.stdout) > 0 }

func newParser(flags *root, stdout, stderr io.Writer) *kong.Kong {
	return service.NewParser(program, description, flags,
		kong.Writers(stdout, stderr), kong.Vars{"log_level": "warn"}, kong.Help(printHelp),
		kong.IgnoreFields(`^benchCommand\.JSON$`)) // bench shares the program's --json
}

// Main runs the command line in args, and returns the exit code.
func Main(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	var flags root
	parser := newParser(&flags, stdout, stderr)
	completeLine(ctx, parser, &flags)
	if len(args) == 0 {
		return usage(parser)
	}
	parsed, err := service.Parse(parser, arrange(parser.Model.Node, args))
	if err != nil {
		return service.Report(stderr, program, err)
	}

	s := &session{console: newConsole(stderr, flags.Quiet), stdout: stdout, json: flags.JSON, memory: flags.Bytes(), registry: flags.Registry}
	s.log = flags.Logger(s.console)
	slog.SetDefault(s.log)
	s.Admin = admin.New(admin.Config{
		Kafka: flags.Kafka, NATS: flags.NATS, Store: flags.Store, Memory: flags.Memory,
		Cache:    config.Cache{Dir: flags.CacheDir, Size: flags.CacheSize},
		Patience: flags.Timeout, Logger: s.log, Warn: func(message string) { s.warn("%s", message) },
	})
	defer s.Close()
	parsed.BindTo(ctx, (*context.Context)(nil))
	// A command connects to NATS by taking a client as a parameter of Run.
	if err = parsed.BindToProvider(s.Client); err == nil {
		err = parsed.Run(s)
	}
	s.endProgress()
	return service.Report(stderr, program, explain(ctx, err, flags.Kafka.SASL != ""))
}

// usage answers a bare "cairn" with the list of commands.
func usage(parser *kong.Kong) int {
	parser.Stdout = parser.Stderr
	if traced, err := kong.Trace(parser, nil); err == nil {
		hideRareFlags(parser.Model.Node, "")
		_ = traced.PrintUsage(false) // the exit code says enough
	}
	return 2
}

// printHelp keeps a command's help short: only "cairn --help" lists every connection setting.
func printHelp(options kong.HelpOptions, ctx *kong.Context) error {
	if ctx.Selected() != nil {
		hideRareFlags(ctx.Model.Node, ctx.Selected().Name)
	}
	return kong.DefaultHelpPrinter(options, ctx)
}

func hideRareFlags(app *kong.Node, command string) {
	connection := &kong.Group{Key: "connection", Title: "Connection ('cairn --help' has TLS, credentials and logging)"}
	for _, flag := range app.Flags {
		if slices.Contains([]string{"kafka", "nats", "store"}, flag.Name) {
			flag.Group = connection
		} else if flag.Name == "schema-registry" {
			flag.Group, flag.Hidden = connection, command != "dev" && command != "repair"
		} else if flag.Group != nil && flag.Group.Key == "Memory" {
			flag.Hidden = !slices.Contains([]string{"build", "export", "verify", "repair"}, command)
		} else if flag.Group != nil || flag.Name == "version" {
			flag.Hidden = true
		}
	}
}
