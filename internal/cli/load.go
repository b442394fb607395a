package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-search/cairn/arrowio"
	"github.com/cairn-search/cairn/client"
	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/config"
)

// defaultListed is how many bad rows or queries are named before the rest are only counted.
const defaultListed = 20

type loadCommand struct {
	Name        collectionName `arg:"" predictor:"collection" help:"The collection."`
	Paths       []string       `arg:"" name:"file" predictor:"file" help:"The files or folders, or - for standard input."`
	NoWait      bool           `help:"Return once Kafka has the rows."`
	Patch       bool           `help:"Change only the fields that the rows have, and remove those that are null. No vector is needed, and no row is created."`
	ListRefused int            `default:"20" placeholder:"N" help:"Name this many refused rows, and count the rest."`
	Rows        rowFlags       `embed:""`
}

func (*loadCommand) Help() string {
	return `Reads Parquet, Arrow, .npy, .fvecs, .bvecs, .fbin, JSON, JSON Lines, CSV and TSV, gzipped or not. The format and the id and vector columns are found without flags, unless they are ambiguous. Other columns become fields. A row replaces any earlier one with its id, so it is safe to load a file again.

Bad rows are named on standard error, the good ones are loaded, and the exit code is 1. Examples:

	cairn load docs embeddings.parquet
	cairn load docs spark-output/
	cairn load docs prices.csv --patch
	cairn load docs part-*.npy --first-id 1000000
	cairn load docs table.csv --id-column sku --vector-column x0..x383
	echo '{"id": 7, "vector": [0.1, 0.2], "colour": "red"}' | cairn load docs -`
}

func (c *loadCommand) Run(ctx context.Context, s *session) error {
	if i := slices.Index(c.Paths, standardStream); i >= 0 && slices.Contains(c.Paths[i+1:], standardStream) {
		return config.Usagef("standard input can be read only once")
	}
	start, name := time.Now(), string(c.Name)
	files, err := newFileSource(s.console, c.Paths, c.Rows.options(), c.ListRefused)
	if err != nil {
		return err
	}
	w, err := s.Writer(ctx, name)
	if err != nil {
		return err
	}
	files.opts.Columns = arrowio.Columns{ID: w.IDColumn, Vector: w.VectorColumn}
	files.schema, files.opts.Patches = w.Schema, c.Patch
	repeats, checked, withoutVector := newRepeats(hashBytesHeld), false, 0
	files.sending = func(row client.Row, numbered bool) {
		if numbered && !checked {
			s.warnIfStored(ctx, w.Client, name, row.ID)
			checked = true
		}
		if row.Kind == index.Put {
			repeats.add(row.ID)
		}
		if row.NoVector {
			withoutVector++
		}
	}

	total, readErr, err := s.send(ctx, w, files.each, files.shareDone)
	if err != nil && total.Rows+total.Deletes > 0 {
		return withOutcome{err, fmt.Sprintf("Kafka has at least the first %s, and it is safe to load them again", total)}
	} else if err != nil {
		return err
	}
	if files.wrongLengths.all(files.read) {
		return errors.Join(fmt.Errorf("the vectors have %s, but collection %s has %d: create one with --dim %d, or load another file",
			count(files.wrongLengths.dim, "dimension"), name, w.Dim, files.wrongLengths.dim), readErr)
	}
	files.listRefused()
	if readErr != nil && total.Rows+total.Deletes == 0 {
		return readErr
	}
	result := writeResult{sent: total, Refused: files.refused}
	if result.Replaced, err = repeats.count(); err != nil {
		s.warn("rows that share an id were not counted: %v", err)
	}
	if !c.NoWait {
		if result.Searchable, err = s.await(ctx, name, total.Receipt); err != nil {
			return errors.Join(readErr, err)
		}
	}
	took := time.Since(start)
	result.Seconds = took.Seconds()
	line := fmt.Sprintf("Loaded %s into %s in %s.", total, name, seconds(took))
	if c.NoWait {
		line = fmt.Sprintf("Sent %s to %s in %s.", total, name, seconds(took))
	}
	if err := s.print(result, line); err != nil {
		return err
	}
	if result.Replaced > 0 {
		s.warn("%s replaced others of this load that have the same id, which leaves %s (--id-column chooses another id, or none)",
			count(result.Replaced, "row"), grouped(total.Rows-result.Replaced))
	}
	if withoutVector > 0 {
		s.warn("the vector is null in %s, which searches will not find", count(withoutVector, "row"))
	}
	if first := c.Rows.FirstID; files.opts.FirstID > first {
		s.note("The rows are numbered %d to %d. To add more, pass --first-id %d.",
			first, files.opts.FirstID-1, files.opts.FirstID)
	}
	if readErr != nil {
		return withOutcome{readErr, "the rows before that point were loaded"}
	}
	return files.refusal()
}

// warnIfStored warns that a load's numbers start at an id that is in use. Loading needs no query worker,
// so it is not kept waiting for one.
func (s *session) warnIfStored(ctx context.Context, cairn *client.Client, name, id string) {
	ctx, cancel := context.WithTimeout(ctx, hintPatience)
	defer cancel()
	if reply, err := cairn.Get(ctx, name, client.Lookup{IDs: []string{id}}); err == nil && len(reply.Rows) > 0 {
		s.warn("%s already has a row %s, and numbering from there replaces rows: to add to them instead, pass a higher --first-id", name, id)
	}
}

// writeResult is the JSON of load and delete.
type writeResult struct {
	sent
	Refused    int     `json:"refused"`
	Replaced   int     `json:"replaced,omitempty"` // rows whose id came earlier in the same load
	Searchable bool    `json:"searchable"`
	Seconds    float64 `json:"seconds"`
}
