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
	column    *parquet.Column
	listLevel int // the definition level from which a list has members; 0 if it is no list
	kind      table.Kind
	float     table.Number // the stored type, if it is a float
	value     func(parquet.Value) any
	json      bool // it has the logical type JSON

	pages    parquet.Pages  // of the current row group
	held     []parquet.Page // those that row and ahead point into, the current one last
	reader   parquet.ValueReader
	store    []parquet.Value
	ahead    []parquet.Value
	row      []parquet.Value
	unread   []parquet.Value // what a tree has yet to assemble of row
	rowsRead int64
}

func (l *leaf) readRow() {
	l.release(1)
	l.row = l.row[:0]
	for l.fill() {
		n := 0
		if len(l.row) == 0 {
			n = 1
		}
		for n < len(l.ahead) && l.ahead[n].RepetitionLevel() != 0 {
			n++
		}
		if len(l.row) <= index.MaxFieldBytes { // longer than any list or vector may be
			l.row = append(l.row, l.ahead[:n]...)
		}
		l.ahead = l.ahead[n:]
		if len(l.ahead) > 0 || l.column.MaxRepetitionLevel() == 0 {
			break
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
	for len(l.ahead) == 0 {
		if l.reader == nil {
			page, err := l.pages.ReadPage()
			if errors.Is(err, io.EOF) {
				return false
			} else if err != nil {
				l.fail(err)
			}
			l.held, l.reader = append(l.held, page), page.Values()
		}
		n, err := l.reader.ReadValues(l.store)
		l.ahead = l.store[:n]
		if errors.Is(err, io.EOF) || n == 0 && err == nil {
			l.reader = nil
		} else if err != nil {
			l.fail(err)
		}
	}
	return true
}

func (l *leaf) fail(err error) {
	input.Fail(fmt.Errorf("column %.64q is damaged: %w", l.column.Path()[0], input.CutOff(err)))
}

// release gives back all pages but the last few.
func (l *leaf) release(keep int) {
	for ; len(l.held) > keep; l.held = l.held[1:] {
		parquet.Release(l.held[0])
	}
}

func (l *leaf) close() {
	if l.pages == nil {
		return
	}
	l.release(0)
	if err := l.pages.Close(); err != nil {
		l.fail(err)
	}
	l.pages, l.reader, l.ahead, l.rowsRead = nil, nil, nil, 0
}
