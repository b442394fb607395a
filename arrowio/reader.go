package arrowio

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"strconv"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/arrays"
	"github.com/cairn-search/cairn/internal/files/arrowipc"
	"github.com/cairn-search/cairn/internal/files/csvfile"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/parquetfile"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// maxNotes keeps a file with endless odd keys from flooding the user.
const maxNotes = 20

// RowError is a row of a file that cannot be read. The rows after it can.
type RowError struct {
	Place  string // such as "line 7" or "row 7", counted from 1
	Reason string
}

func (e *RowError) Error() string { return e.Place + ": " + e.Reason }

// Reader streams the rows of a file in bounded memory. Its errors do not repeat the file's name.
type Reader struct {
	in      *input.File
	source  table.Source
	closers []io.Closer
	firstID int64
	nextID  int64
	ids     table.Arena
	err     error
}

// Open reads the file at path, or standard input if path is "-".
func Open(path string, opts Options) (*Reader, error) {
	if path == "-" {
		return NewReader(os.Stdin, "", opts)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, withoutPath(err, path)
	}
	r, err := NewReader(file, path, opts)
	if err != nil {
		return nil, errors.Join(withoutPath(err, path), file.Close())
	}
	r.closers = append(r.closers, file)
	return r, nil
}

func withoutPath(err error, path string) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok && pathErr.Path == path {
		return pathErr.Err
	}
	return err
}

// NewReader reads a file from r. The name, which may be empty, is a hint at the format.
// Formats that cannot be read in one pass are copied to a temporary file if r cannot seek.
// Rows of JSON and of Arrow streams are returned as they come.
func NewReader(r io.Reader, name string, opts Options) (*Reader, error) {
	in, err := input.New(r)
	if err != nil {
		return nil, err
	}
	reader := &Reader{in: in, closers: []io.Closer{in}, firstID: opts.FirstID, nextID: opts.FirstID}
	if reader.source, err = reader.open(name, opts); err != nil {
		return nil, errors.Join(err, reader.Close())
	}
	return reader, nil
}

func (r *Reader) open(name string, opts Options) (_ table.Source, err error) {
	defer input.Catch(&err)
	head, err := readHead(r.in, opts)
	if err != nil {
		return nil, err
	}
	format, err := detect(head, name, opts)
	if err != nil {
		return nil, err
	}
	common := table.Options{
		IDColumn: opts.IDColumn, VectorColumn: opts.VectorColumn, Dim: opts.Dim, VectorsOnly: opts.VectorsOnly, Note: once(opts.Note),
		UsualID: opts.Columns.ID, UsualVector: opts.Columns.Vector, Patches: opts.Patches,
	}
	if len(head) == 0 {
		common.Note("the file is empty")
	}
	switch format {
	case "parquet":
		return parquetfile.Open(r.in, common)
	case "arrow":
		file := &arrowipc.File{}
		r.closers = append(r.closers, file)
		return file.Open(r.in, common)
	case "json", "jsonl":
		decoded, err := text.Decode(r.in, opts.Encoding)
		if err != nil {
			return nil, err
		}
		return jsonfile.Open(decoded, &r.in.Spool, format == "jsonl", common)
	case "csv", "tsv":
		return r.openCSV(format, opts, common)
	}
	if opts.IDColumn != "" && opts.IDColumn != table.NoColumn || opts.VectorColumn != "" || opts.Patches {
		return nil, fmt.Errorf("a .%s file holds only vectors, so --id-column and --vector-column do not apply, nor does --patch", format)
	}
	return arrays.Open(r.in, format)
}

func (r *Reader) openCSV(format string, opts Options, common table.Options) (table.Source, error) {
	dialect := csvfile.Dialect{
		Delimiter: opts.Delimiter, Decimal: opts.Decimal, Thousands: opts.Thousands,
		Header: opts.Header, Quoting: opts.Quoting, TextColumns: opts.TextColumns,
	}
	if format == "tsv" && opts.Format != "" && dialect.Delimiter == "" {
		dialect.Delimiter = "tab"
	}
	if err := r.in.Rewind(); err != nil { // once, since a pipe that fails cannot be tried again
		return nil, err
	}
	return csvfile.Open(func() (io.Reader, error) {
		if err := r.in.Rewind(); err != nil {
			return nil, err
		}
		return text.Decode(r.in, opts.Encoding)
	}, dialect, common)
}

// once passes each distinct note on a single time.
func once(note func(string)) func(string, ...any) {
	seen := map[string]bool{}
	return func(format string, args ...any) {
		if note == nil || len(seen) > maxNotes {
			return
		}
		message := fmt.Sprintf(format, args...)
		if seen[message] {
			return
		}
		seen[message] = true
		if len(seen) > maxNotes {
			message = "further notes on this file are not shown"
		}
		note(message)
	}
}

// Next returns the next row, which the caller may keep, or io.EOF after the last. After a
// [*RowError] reading can go on; any other error is final. Rows are not checked against a schema.
func (r *Reader) Next() (index.Row, error) {
	if r.err != nil {
		return index.Row{}, r.err
	}
	row, err := r.read()
	bad, isBad := err.(table.BadRow) //nolint:errorlint // sources never wrap it
	if err != nil && !isBad {
		if err == io.EOF { //nolint:errorlint // a wrapped one is damage, and must not pass for the end
			r.in.Finish()
		} else if errors.Is(err, io.EOF) {
			err = errors.New(err.Error())
		}
		r.err = err
		return index.Row{}, err
	}
	if !r.source.HasIDs() { // a bad row uses up its number, so that the others keep theirs
		if r.nextID == math.MaxInt64 {
			r.err = errors.New("the rows' numbers are past 64 bits: lower --first-id")
			return index.Row{}, r.err
		}
		var digits [20]byte
		row.ID = r.ids.String(strconv.AppendInt(digits[:0], r.nextID, 10))
		r.nextID++
	}
	if isBad {
		return index.Row{}, &RowError{Place: r.Place(), Reason: bad.Error()}
	}
	return row, nil
}

func (r *Reader) read() (_ index.Row, err error) {
	defer input.Catch(&err)
	return r.source.Next()
}

// Place says where the row that Next last returned is, such as "line 7".
func (r *Reader) Place() string { return r.source.Place() }

// Progress returns the bytes read so far and the file's size, which is -1 for a pipe.
// Unlike the other methods, it may be called from any goroutine.
func (r *Reader) Progress() (done, total int64) { return r.in.Progress() }

// NextID is the FirstID that continues this file's numbering in another file.
func (r *Reader) NextID() int64 {
	if r.source.HasIDs() { // bad rows may have come before the first id
		return r.firstID
	}
	return r.nextID
}

// Close releases temporary files, and the file itself if Open opened it.
func (r *Reader) Close() error {
	var errs []error
	for _, c := range r.closers {
		errs = append(errs, c.Close())
	}
	r.closers, r.err = nil, fs.ErrClosed
	return errors.Join(errs...)
}
