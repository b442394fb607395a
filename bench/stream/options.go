package main

import (
	"errors"
	"flag"
)

// options are those of the generations command.
type options struct {
	dir                      string
	rows, generations, every int
	change                   float64
}

// parseOptions takes flags on either side of the folder.
func parseOptions(args []string) (o options, _ error) {
	flags := flag.NewFlagSet("generations", flag.ContinueOnError)
	flags.IntVar(&o.rows, "rows", 0, "use only the set's first rows; 0 is all")
	flags.IntVar(&o.generations, "generations", 50, "builds after the first")
	flags.IntVar(&o.every, "every", 10, "compare with a fresh build after this many generations; 0 is never")
	flags.Float64Var(&o.change, "change", 0.01, "the share of the ids that a generation replaces")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	if flags.NArg() == 0 {
		return o, errUsage
	}
	o.dir = flags.Arg(0)
	err := flags.Parse(flags.Args()[1:])
	switch {
	case err != nil:
		return o, err
	case flags.NArg() > 0:
		return o, errUsage
	case o.rows < 0 || o.every < 0 || o.generations < 1:
		return o, errors.New("-rows and -every cannot be negative, and -generations must be at least 1")
	}
	return o, nil
}
