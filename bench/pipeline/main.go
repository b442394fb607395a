// Command pipeline measures Cairn end to end: the worker programs, as processes, against real Kafka,
// S3 and NATS on loopback. It starts and stops all of them itself. Run it from the repository:
//
//	go run ./bench/pipeline [flags] DIR              loading, searching and the two together
//	go run ./bench/pipeline memory [flags] DIR       building and serving in less memory than the rows take
//	go run ./bench/pipeline scale [flags] DIR        the same for millions of generated rows
//	go run ./bench/pipeline collections [flags] DIR  thousands of collections, most of them idle
//	go run ./bench/pipeline filters [flags] DIR      counting, listing and deleting by filter
//	go run ./bench/pipeline clients [flags] DIR      the Go and Python clients beside bare requests
//
// DIR holds base.fvecs, query.fvecs, truth.ivecs and metric. Figures go to stdout as they are
// measured, and progress to stderr. README.md beside this file says what each figure means.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
)

// A benchmark runs on the data set in dir. It returns the figures that it has, even with an error.
type benchmark func(ctx context.Context, dir string) (figures any, err error)

// commands declare their flags, and return what to run once those are parsed.
var commands = map[string]func(*flag.FlagSet) benchmark{
	"memory":      memoryBenchmark,
	"scale":       scaleBenchmark,
	"collections": collectionsBenchmark,
	"filters":     filtersBenchmark,
	"clients":     clientsBenchmark,
	"echo":        echoResponder,
}

func main() {
	declare, args := partsBenchmark, os.Args[1:]
	if len(args) > 0 && commands[args[0]] != nil {
		declare, args = commands[args[0]], args[1:]
	}
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: pipeline [memory | scale | collections | filters | clients] [flags] DIR")
		flag.PrintDefaults()
	}
	run := declare(flag.CommandLine)
	jsonFile := flag.String("json", "", "also write the figures to this `file`")
	if flag.CommandLine.Parse(args) != nil || flag.NArg() != 1 {
		flag.Usage()
		os.Exit(2)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	figures, err := run(ctx, flag.Arg(0))
	stop()
	if *jsonFile != "" && figures != nil {
		err = errors.Join(err, writeJSON(*jsonFile, figures))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "pipeline:", err)
		os.Exit(1)
	}
}

func writeJSON(path string, value any) error {
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o600)
}
