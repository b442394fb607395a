// Command stream measures Cairn while its rows change. Run it from the repository:
//
//	go run ./bench/stream generations [flags] DIR
//
// DIR is a data set. The other command, play, is Cairn's side of `bench/run streaming`. README.md beside this
// file has the method of both.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
)

var errUsage = errors.New("usage: stream generations [flags] DIR, or stream play DIR")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "stream:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) (err error) {
	scratch, err := os.MkdirTemp("", "cairn-stream-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	switch {
	case len(args) == 2 && args[0] == "play":
		return play(ctx, args[1], scratch, os.Stdin, os.Stdout)
	case len(args) > 1 && args[0] == "generations":
		o, err := parseOptions(args[1:])
		if errors.Is(err, flag.ErrHelp) {
			return nil
		} else if err != nil {
			return err
		}
		return runGenerations(ctx, o, scratch, os.Stdout)
	}
	return errUsage
}
