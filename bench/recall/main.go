// Command recall measures the recall that a query worker delivers for each target and each kind of query: when it
// is new, after the queries change, and when a kind is rare. Run it from the repository:
//
//	go run ./bench/recall [flags] CASE...
//
// README.md beside this file says what a case is, and what each figure means.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

type options struct {
	states  []state
	measure measurement
	settle  time.Duration
	keep    string
}

type measurement func(ctx context.Context, s *store, settle time.Duration) error

var parts = map[string]measurement{
	"recall": measureRecall, "speed": measureSpeed, "audits": measureAudits, "misset": measureMisset,
}

func main() {
	var o options
	names := flag.String("states", "clean", "how the rows are held: some of clean, tail, shards and updates")
	part := flag.String("measure", "recall", "recall, speed (what the default effort costs), audits (what they cost) or misset (what they find)")
	flag.DurationVar(&o.settle, "settle", 75*time.Second, "how long audits get to see easy queries, or to find a miss")
	flag.StringVar(&o.keep, "keep", "", "keep the stores in this `folder`, and reuse them")
	flag.Parse()
	for name := range strings.SplitSeq(*names, ",") {
		if i := slices.IndexFunc(states, func(s state) bool { return s.name == name }); i >= 0 {
			o.states = append(o.states, states[i])
		}
	}
	o.measure = parts[*part]
	if flag.NArg() == 0 || o.measure == nil || len(o.states) != strings.Count(*names, ",")+1 {
		fmt.Fprintf(os.Stderr, "usage: recall [flags] CASE...\nA case is a data set's folder, or one of %s.\n", strings.Join(generatedNames(), ", "))
		flag.PrintDefaults()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, flag.Args(), o)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "recall:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, names []string, o options) (err error) {
	if o.keep == "" {
		if o.keep, err = os.MkdirTemp("", "cairn-recall-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(o.keep)) }()
	}
	for _, name := range names {
		c, err := loadCase(name)
		if err != nil {
			return err
		}
		for _, state := range o.states {
			s, err := openStore(ctx, o.keep, c, state)
			if err == nil {
				err = o.measure(ctx, s, o.settle)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}

// together runs a function for each item at once.
func together[T any](ctx context.Context, items []T, f func(context.Context, T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, item := range items {
		group.Go(func() error { return f(ctx, item) })
	}
	return group.Wait()
}
