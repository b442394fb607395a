package arrowio

import (
	"errors"
	"io"
	"math"

	"github.com/cairn-search/cairn/internal/files/csvfile"
	"github.com/cairn-search/cairn/internal/files/jsonfile"
	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

func (r *Reader) openJSON(opts Options, common table.Options) (table.Source, error) {
	decoded, err := text.Decode(r.in, opts.Encoding, common.Note)
	if err != nil {
		return nil, err
	}
	if r.in.IsPipe() {
		start := r.start(decoded)
		// A sample counts only the text of its rows, so it may take more than its size.
		source, err := whileOpen(start, 2*text.SampleBytes, func() (table.Source, error) { return jsonfile.OpenLive(start, common) })
		if !errors.Is(err, errNotLive) {
			return source, err
		}
		decoded = start.All()
	}
	file := &jsonfile.File{}
	r.closers = append(r.closers, file)
	return file.Open(decoded, common)
}

func (r *Reader) openCSV(format string, opts Options, common table.Options) (table.Source, error) {
	dialect := csvfile.Dialect{
		Delimiter: opts.Delimiter, Decimal: opts.Decimal, Header: opts.Header, Quoting: opts.Quoting, TextColumns: opts.TextColumns,
	}
	if format == "tsv" && opts.Format != "" && dialect.Delimiter == "" {
		dialect.Delimiter = "tab"
	}
	if !r.in.IsPipe() {
		return csvfile.Open(func() (io.Reader, error) {
			if err := r.in.Rewind(); err != nil {
				return nil, err
			}
			return text.Decode(r.in, opts.Encoding, common.Note)
		}, dialect, common)
	}
	decoded, err := text.Decode(r.in, opts.Encoding, common.Note)
	if err != nil {
		return nil, err
	}
	start := r.start(decoded)
	source, err := whileOpen(start, math.MaxInt64, func() (table.Source, error) { return csvfile.OpenLive(start, dialect, common) })
	if !errors.Is(err, errNotLive) {
		return source, err
	}
	if err := start.SaveAll(); err != nil {
		return nil, err
	}
	return csvfile.Open(func() (io.Reader, error) { return start.All(), nil }, dialect, common)
}

func (r *Reader) start(decoded io.Reader) *text.Start {
	start := text.NewStart(decoded)
	r.closers = append(r.closers, start)
	return start
}

// errNotLive says that a pipe is to be read as a file is.
var errNotLive = errors.New("the pipe has ended, or has given as much as is looked at")

// whileOpen tries to open a source at each pause of a pipe, so that rows need not wait for its end.
func whileOpen(start *text.Start, limit int64, open func() (table.Source, error)) (table.Source, error) {
	for start.Size() < text.SampleBytes {
		if paused, err := start.Gather(limit); err != nil {
			return nil, err
		} else if !paused {
			break
		}
		if source, err := open(); !errors.Is(err, text.ErrTooEarly) {
			return source, err
		}
	}
	return nil, errNotLive
}
