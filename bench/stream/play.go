package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/testkit/benchset"
)

// request is a round's writes if it names their folder, and otherwise a search of that round's queries.
type request struct {
	Write       string `json:"write"`
	Effort      int    `json:"effort"`
	BeforeBuild bool   `json:"before_build"`
}

// player is Cairn's side of a runbook.
type player struct {
	chain
	round   int64
	queries [][]float32
}

// play answers each request with a line of JSON, until there are no more.
func play(ctx context.Context, set, scratch string, in io.Reader, out io.Writer) (err error) {
	schema, err := readSchema(set)
	if err != nil {
		return err
	}
	empty, err := index.New(schema, nil)
	if err != nil {
		return err
	}
	p := &player{chain: chain{schema: schema, dir: scratch, serving: version{index: empty}}}
	defer func() { err = errors.Join(err, p.close()) }()
	requests, replies := json.NewDecoder(in), json.NewEncoder(out)
	for requests.More() {
		var r request
		if err := requests.Decode(&r); err != nil {
			return err
		}
		reply, err := p.answer(ctx, r)
		if err != nil {
			return err
		}
		if err := replies.Encode(reply); err != nil {
			return err
		}
	}
	return nil
}

func (p *player) answer(ctx context.Context, r request) (any, error) {
	switch {
	case r.Write != "":
		return p.write(ctx, r.Write)
	case r.BeforeBuild:
		return search(ctx, p.previous.index, p.queries, r.Effort)
	}
	return search(ctx, p.serving.index, p.queries, r.Effort)
}

func (p *player) write(ctx context.Context, dir string) (upkeep, error) {
	p.round++
	rows, err := readWrites(dir, index.Version{Stamp: p.round})
	if err != nil {
		return upkeep{}, err
	}
	p.queries, err = benchset.Vectors(dir, "query.fvecs", 0)
	if err != nil {
		return upkeep{}, err
	}
	return p.advance(ctx, rows)
}

// readWrites gives all of a round's writes one version, since no two have the same id.
func readWrites(dir string, v index.Version) ([]index.Row, error) {
	text, err := os.ReadFile(filepath.Join(dir, "ids.json"))
	if err != nil {
		return nil, err
	}
	var ids struct{ Deletes, Inserts, Replaces []int }
	if err := json.Unmarshal(text, &ids); err != nil {
		return nil, fmt.Errorf("ids.json: %w", err)
	}
	vectors, err := benchset.Vectors(dir, "puts.fvecs", 0)
	if err != nil {
		return nil, err
	}
	puts := slices.Concat(ids.Inserts, ids.Replaces)
	if len(vectors) != len(puts) {
		return nil, fmt.Errorf("puts.fvecs has %d vectors for %d ids", len(vectors), len(puts))
	}
	var rows []index.Row
	for _, id := range ids.Deletes {
		rows = append(rows, index.Row{ID: strconv.Itoa(id), Kind: index.Delete, Version: v})
	}
	for i, id := range puts {
		rows = append(rows, index.Row{ID: strconv.Itoa(id), Vector: vectors[i], Version: v})
	}
	return rows, nil
}
