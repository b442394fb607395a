package jsonfile

import (
	"bytes"
	"errors"
	"io"

	"github.com/cairn-search/cairn/internal/files/table"
	"github.com/cairn-search/cairn/internal/files/text"
)

// OpenLive starts to read a pipe that is still open, from the lines that it has given so far.
// If those do not show the layout, the error is text.ErrTooEarly.
func OpenLive(start *text.Start, opts table.Options) (table.Source, error) {
	seen, err := io.ReadAll(start.Lines())
	if err != nil {
		return nil, err
	}
	layout := layoutOf(newScanner(bytes.NewReader(seen)))
	if layout == nil {
		layout = layoutAfterOneRow(seen, opts)
	}
	if layout == nil {
		return nil, text.ErrTooEarly
	}
	f := &File{opts: opts, next: layout(newScanner(bytes.NewReader(seen)))}
	if err := f.giveRoles(); errors.Is(err, table.ErrNoVector) || err == nil && f.parts == nil {
		return nil, text.ErrTooEarly
	} else if err != nil {
		return nil, err
	}
	f.sampled, f.next = nil, layout(newScanner(start.All()))
	return f, nil
}

// layoutAfterOneRow returns how more rows would follow an object, or nil if it is not one whole row.
func layoutAfterOneRow(object []byte, opts table.Options) layout {
	opts.Note = func(string, ...any) {}
	d := document{file: io.NewSectionReader(bytes.NewReader(object), 0, int64(len(object))), line: 1, opts: opts}
	switch _, err := d.split(); {
	case err != nil || !d.oneRow:
		return nil
	case bytes.IndexByte(bytes.TrimSpace(object), '\n') < 0:
		return lines
	}
	return sequence
}
