package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
	"github.com/cairn-search/cairn/internal/worker/builder"
	"github.com/cairn-search/cairn/objectstore"
)

// state is a way to hold a case's rows.
type state struct {
	name   string
	shards int
	// tail is the share of the rows that are written after the last build.
	tail float64
	// updates is how many builds come after the first. Each adds a hundredth of the rows, and deletes half as many that
	// the next puts back.
	updates int
}

var states = []state{{"clean", 1, 0, 0}, {"tail", 1, 0.1, 0}, {"shards", 4, 0, 0}, {"updates", 1, 0, 20}}

const collectionName = "main"

// store is a directory store that holds a case's rows.
type store struct {
	*testCase
	state state
	dir   string
	objectstore.Store
}

// openStore reuses the store in root, or else writes and builds it.
func openStore(ctx context.Context, root string, c *testCase, st state) (s *store, err error) {
	s = &store{testCase: c, state: st, dir: filepath.Join(root, c.name+"-"+st.name)}
	whole := filepath.Join(s.dir, "whole")
	_, missing := os.Stat(whole)
	if missing != nil {
		if err := errors.Join(os.RemoveAll(s.dir), os.MkdirAll(filepath.Join(s.dir, "store"), 0o750)); err != nil {
			return nil, err
		}
	}
	if s.Store, err = objectstore.Open(filepath.Join(s.dir, "store"), objectstore.Config{}); err != nil || missing == nil {
		return s, err
	}
	slog.Info("building", "case", c.name, "state", st.name)
	if err := s.fill(ctx); err != nil {
		return nil, err
	}
	return s, os.WriteFile(whole, nil, 0o600)
}

// fill plays ingest and the builder. The tail is a random part of the rows.
func (s *store) fill(ctx context.Context) error {
	log, err := benchset.NewLog(ctx, s.Store, collectionName, s.Schema, s.state.shards)
	if err != nil {
		return err
	}
	build := func(rows []index.Row) error {
		if err := log.Write(ctx, rows); err != nil {
			return err
		}
		_, err := builder.Build(ctx, log.Collection, builder.Options{})
		return err
	}
	rows, late := slices.Clone(s.rows[:len(s.rows)-s.late]), s.rows[len(s.rows)-s.late:]
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(rows), func(a, b int) { rows[a], rows[b] = rows[b], rows[a] })
	inTail, step := int(s.state.tail*float64(len(rows))), len(rows)/100
	tail, added, first := rows[:inTail], rows[inTail:][:s.state.updates*step], rows[inTail+s.state.updates*step:]
	err = build(first)
	var deleted []index.Row
	for i := 0; i < s.state.updates && err == nil; i++ {
		writes := slices.Concat(added[i*step:][:step], deleted)
		if deleted = first[i*step:][:step/2]; i < s.state.updates-1 {
			for _, row := range deleted {
				writes = append(writes, index.Row{ID: row.ID, Kind: index.Delete})
			}
		}
		err = build(writes)
	}
	switch {
	case err != nil:
		return fmt.Errorf("building: %w", err)
	case inTail > 0:
		return log.Write(ctx, slices.Concat(tail, late))
	}
	return build(late)
}
