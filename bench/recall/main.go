// Command recall measures the recall that a query worker delivers for each target: when it is new, once
// its audits have settled, and after the queries change. Run it from the repository:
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
	measure func(context.Context, []*store, time.Duration) error
	means   bool
	settle  time.Duration
	keep    string
}

var parts = map[string]func(context.Context, []*store, time.Duration) error{
	"recall": measureRecall, "speed": measureSpeed, "audits": measureAudits,
}

func main() {
	var o options
	names := flag.String("states", "clean", "how the rows are held: some of clean, tail and shards")
	part := flag.String("measure", "recall", "recall, speed (what the settled effort costs) or audits (what they cost)")
	flag.BoolVar(&o.means, "means", false, "also ask each data set for the means of three of its rows")
	flag.DurationVar(&o.settle, "settle", time.Minute, "how long a worker gets each kind of query before it is measured")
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
	var stores []*store
	for _, name := range names {
		c, err := loadCase(name, o.means)
		if err != nil {
			return err
		}
		for _, state := range o.states {
			s, err := openStore(ctx, o.keep, c, state)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			stores = append(stores, s)
		}
	}
	return o.measure(ctx, stores, o.settle)
}

// together runs a function for each item at once. Workers mostly wait while they settle.
func together[T any](ctx context.Context, items []T, f func(context.Context, T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, item := range items {
		group.Go(func() error { return f(ctx, item) })
	}
	return group.Wait()
}
