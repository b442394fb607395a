package cli

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/cairn-search/cairn/arrowio"
)

const standardStream = "-"

// fileFlags settle what a file leaves ambiguous.
type fileFlags struct {
	Format       string `group:"Reading files" placeholder:"FORMAT" enum:",parquet,arrow,npy,fvecs,bvecs,ivecs,fbin,u8bin,i8bin,ibin,json,jsonl,csv,tsv" default:"" help:"parquet, arrow, npy, fvecs, bvecs, ivecs, fbin, u8bin, i8bin, ibin, json, jsonl, csv or tsv."`
	VectorColumn string `group:"Reading files" placeholder:"NAME" help:"The column of vectors, a run of columns as FIRST..LAST, or none with --patch."`
	Encoding     string `group:"Reading files" placeholder:"CHARSET" help:"Character set of a text file that is not UTF-8, such as windows-1252."`
	Delimiter    string `group:"Reading files" placeholder:"CHAR" help:"What separates CSV cells: one character, or tab."`
	Decimal      string `group:"Reading files" placeholder:"CHAR" help:"Decimal mark in CSV: a point or a comma."`
	Thousands    string `group:"Reading files" placeholder:"CHAR" help:"What separates thousands in CSV: a comma, a point, an apostrophe, or space."`
	Header       string `group:"Reading files" placeholder:"yes|no" enum:",yes,no" default:"" help:"Whether a CSV file names its columns."`
	Quoting      string `group:"Reading files" placeholder:"STYLE" enum:",csv,none,backslash" default:"" help:"How CSV cells are quoted: csv, none, or backslash for Postgres's COPY."`
}

func (f fileFlags) options() arrowio.Options {
	return arrowio.Options{
		Format: f.Format, VectorColumn: f.VectorColumn,
		Encoding: f.Encoding, Delimiter: f.Delimiter, Decimal: f.Decimal, Thousands: f.Thousands, Header: f.Header, Quoting: f.Quoting,
	}
}

// rowFlags are the fileFlags for rows, which have ids and fields as well as vectors.
type rowFlags struct {
	Files      fileFlags `embed:""`
	IDColumn   string    `name:"id-column" group:"Reading files" placeholder:"NAME" help:"The column of ids, A,B for a key of two, or none to number the rows."`
	FirstID    int64     `name:"first-id" group:"Reading files" placeholder:"N" help:"Number the rows of files without ids from here, not from 0."`
	TextColumn []string  `group:"Reading files" placeholder:"NAME" sep:"none" help:"Keep this CSV column as text, even if it looks like numbers. Repeatable."`
}

func (f rowFlags) options() arrowio.Options {
	opts := f.Files.options()
	opts.IDColumn, opts.FirstID, opts.TextColumns = f.IDColumn, f.FirstID, f.TextColumn
	return opts
}

func fileName(path string) string {
	if path == standardStream {
		return "standard input"
	}
	return path
}

// openFile opens a user's file, and passes on what the reader has to say about it.
func openFile(ctx context.Context, c *console, path string, opts arrowio.Options) (*arrowio.Reader, error) {
	opts.Note = func(message string) { c.warn("%s: %s", fileName(path), message) }
	var r *arrowio.Reader
	var err error
	if path == standardStream {
		r, err = arrowio.NewReader(standardInput(ctx), "", opts)
	} else {
		r, err = arrowio.Open(path, opts)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", fileName(path), err)
	}
	return r, nil
}

// standardInput returns a reader that does not go on waiting for a pipe or a keyboard once ctx ends.
func standardInput(ctx context.Context) io.Reader {
	if info, err := os.Stdin.Stat(); err == nil && info.Mode().IsRegular() {
		return os.Stdin
	}
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(w, os.Stdin)
		w.CloseWithError(err)
	}()
	return r
}

// shareRead returns how much of r has been read, if its size is known.
func shareRead(r *arrowio.Reader) float64 {
	done, total := r.Progress()
	if total <= 0 {
		return unknown
	}
	return float64(done) / float64(total)
}
