package arrowipc

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
)

// File is an IPC file or stream, read a row at a time.
type File struct {
	record
	decoder   decoder
	nextFrame func() (frame, bool)
	note      func(string, ...any)

	// Large bodies and buffers that had to be copied: those of the frame being read, and those of dictionaries.
	spool *input.Spool
	kept  []*input.Spool
}

// Open starts to read in. It and the source may input.Fail.
// The caller closes the File, even after an error.
func (f *File) Open(in *input.File, opts table.Options) (table.Source, error) {
	f.spool, f.note = &input.Spool{}, opts.Note
	switch magic, _ := in.Peek(len(FileMagic)); { // a short file matches neither
	case string(magic) == FileMagic:
		f.openFile(whole(in))
	case !bytes.HasPrefix(magic, []byte(StreamMagic)):
		return nil, errors.New("this is not an Arrow IPC file or stream")
	case in.Size() >= 0:
		rest := whole(in)
		f.openStream(takeFrom(&rest), func() bool { return rest.Len() == 0 })
	default:
		take := func(n int64) input.Window { return f.spool.Take(in, n) }
		f.openStream(take, func() bool {
			_, err := in.Peek(1)
			if err != nil && !errors.Is(err, io.EOF) {
				input.Fail(err)
			}
			return err != nil
		})
	}
	var cols []table.Column
	cols, f.paths = f.decoder.flatten()
	return table.NewSource(f, cols, f.decoder.metadata, opts)
}

func whole(in *input.File) input.Window {
	file, size, err := in.RandomAccess()
	if err != nil {
		input.Fail(err)
	}
	return input.Whole(file, size)
}

func (f *File) openStream(take func(int64) input.Window, atEnd func() bool) {
	f.decoder.schema = readSchema(take)
	f.nextFrame = func() (frame, bool) {
		if atEnd() {
			if f.batch == nil {
				input.Fail(errNoBatch)
			}
			f.note("the Arrow stream has no end marker, so rows may be missing: it was cut off after a batch, or its writer was not closed")
			return frame{}, false
		}
		fr, ok := readFrame(take)
		if !ok && !atEnd() {
			input.Fail(errTrailing)
		}
		return fr, ok
	}
}

// openFile goes by the footer, since a file's dictionaries may come after the batches that use them.
func (f *File) openFile(file input.Window) {
	const tailBytes, blockBytes = 10, 24
	end := file.Len() - tailBytes
	if end < 0 || string(file.At(end+4, int64(len(FileMagic)))) != FileMagic {
		input.Fail(errors.New("the Arrow file has no footer: it is cut off, or its writer was not closed"))
	}
	size := int64(le.Uint32(file.At(end, 4)))
	if size > maxMetadata {
		damaged("its footer has %d bytes", size)
	}
	footer := follow(file.At(end-size, size), 0) // nothing else reads through this window
	f.decoder.schema = parseSchema(footer.child(1))
	dictionaries, _ := footer.vector(2, blockBytes)
	batches, _ := footer.vector(3, blockBytes)
	blocks := slices.Concat(dictionaries, batches)
	f.nextFrame = func() (frame, bool) {
		if len(blocks) == 0 {
			return frame{}, false
		}
		start := int64(le.Uint64(blocks))
		blocks = blocks[blockBytes:]
		rest := file.Slice(start, file.Len()-start)
		fr, ok := readFrame(takeFrom(&rest))
		if !ok {
			damaged("its footer points to the end of the stream")
		}
		return fr, true
	}
}

// Advance moves to the next row, or returns io.EOF.
func (f *File) Advance() error {
	for f.row++; f.batch == nil || f.row >= f.batch.rows; f.row = 0 {
		if err := f.spool.Close(); err != nil {
			return err
		}
		fr, ok := f.nextFrame()
		if !ok {
			return io.EOF
		}
		fr.spool = f.spool
		if fr.kind == headerDictionary {
			f.kept, f.spool = append(f.kept, f.spool), &input.Spool{}
		}
		f.batch = f.decoder.decode(&fr)
	}
	return nil
}

// Close removes temporary files.
func (f *File) Close() error {
	var errs []error
	for _, spool := range append(f.kept, f.spool) {
		errs = append(errs, spool.Close())
	}
	return errors.Join(errs...)
}
