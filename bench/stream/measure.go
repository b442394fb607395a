package main

import (
	"cmp"
	"context"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/index"
)

// cpuSeconds returns the user and system time of all threads while f runs. It collects garbage before and
// after, so that f pays for its own and for no other.
func cpuSeconds(f func() error) (float64, error) {
	var before, after syscall.Rusage
	runtime.GC()
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &before); err != nil {
		return 0, err
	}
	err := f()
	runtime.GC()
	err = cmp.Or(err, syscall.Getrusage(syscall.RUSAGE_SELF, &after))
	spent := after.Utime.Nano() + after.Stime.Nano() - before.Utime.Nano() - before.Stime.Nano()
	return time.Duration(spent).Seconds(), err
}

// pass is the result of searching some queries, one at a time.
type pass struct {
	Seconds float64 `json:"seconds"`
	Found   [][]int `json:"found"`
}

// search uses the default k, and with a beam of zero the default target.
func search(ctx context.Context, x *index.Index, queries [][]float32, beam int) (p pass, err error) {
	hits := make([][]index.Hit, len(queries))
	start := time.Now()
	for i, q := range queries {
		hits[i], err = x.Search(ctx, q, index.Query{Beam: beam})
		if err != nil {
			return p, err
		}
	}
	p.Seconds = time.Since(start).Seconds()
	p.Found = make([][]int, len(queries))
	for i := range hits {
		p.Found[i] = make([]int, len(hits[i]))
		for at, hit := range hits[i] {
			p.Found[i][at], err = strconv.Atoi(hit.ID)
			if err != nil {
				return p, err
			}
		}
	}
	return p, nil
}

// fileKind names what a build wrote, given how many files the snapshot had and how many of them stay.
func fileKind(had, kept int, newModel bool) string {
	switch {
	case newModel:
		return "whole, built anew"
	case kept == 0:
		return "whole"
	case kept < had:
		return "merge"
	}
	return "delta"
}
