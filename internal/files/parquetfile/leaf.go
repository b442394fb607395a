package parquetfile

import (
	"errors"
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/files/input"
	"github.com/cairn-search/cairn/internal/files/table"
)

// leaf reads one column of values.
type leaf struct {
	column *parquet.Column
	kind   table.Kind
	float  table.Number // the stored type, if it is a float
	value  func(parquet.Value) any
	json   bool // it has the logical type JSON

	reader   parquet.ColumnChunkValueReader // of the current row group
	store    []parquet.Value
	ahead    []parquet.Value
	row      []parquet.Value
	unread   []parquet.Value // what a tree has yet to assemble of row
	rowsRead int64
}

func (l *leaf) readRow() {
	l.row = l.row[:0]
	for more := true; more && l.fill(); {
		n := 0
		for n < len(l.ahead) && (len(l.row)+n == 0 || l.ahead[n].RepetitionLevel() != 0) {
			n++
		}
		part := parquet.Row(l.ahead[:n])
		l.ahead = l.ahead[n:]
		if more = len(l.ahead) == 0 && l.column.MaxRepetitionLevel() > 0; more {
			part = part.Clone() // reading on may free the page that it points into
		}
		if len(l.row) <= index.MaxFieldBytes { // longer than any list or vector may be
			l.row = append(l.row, part...)
		}
	}
	if len(l.row) == 0 {
		l.fail(errors.New("it has fewer values than the file has rows"))
	}
}

// fill makes sure that some values are ahead, unless the row group has ended.
func (l *leaf) fill() bool {
	if l.store == nil {
		l.store = make([]parquet.Value, 64+960*l.column.MaxRepetitionLevel())
	}
	if len(l.ahead) == 0 {
		n, err := l.reader.ReadValues(l.store)
		if err != nil && !errors.Is(err, io.EOF) {
			l.fail(err)
		}
		l.ahead = l.store[:n]
	}
	return len(l.ahead) > 0
}

func (l *leaf) fail(err error) {
	input.Fail(fmt.Errorf("column %.64q is damaged: %w", l.column.Path()[0], input.CutOff(err)))
}

func (l *leaf) close() {
	if l.reader == nil {
		return
	}
	if err := l.reader.Close(); err != nil {
		l.fail(err)
	}
	l.reader, l.ahead, l.rowsRead = nil, nil, 0
}
