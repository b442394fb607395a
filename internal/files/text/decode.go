// Package text reads text files in whatever encoding, and with whatever line ends, they were saved.
package text

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// ErrNotUTF8 is the error for a row with stray bytes in a file that is otherwise UTF-8.
var ErrNotUTF8 = errors.New("is not UTF-8 like the rest of the file: fix it, or name the file's encoding with --encoding")

const lookahead = 64 << 10

// marks are the byte-order marks, each before any that it starts with.
var marks = []struct {
	bytes    string
	encoding encoding.Encoding
}{
	{"\xef\xbb\xbf", encoding.Nop},
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", utf16LE},
	{"\xfe\xff", utf16BE},
}

var (
	utf16LE = xunicode.UTF16(xunicode.LittleEndian, xunicode.IgnoreBOM)
	utf16BE = xunicode.UTF16(xunicode.BigEndian, xunicode.IgnoreBOM)
)

// marked returns the encoding that the start of a file gives away, and the length of its mark.
func marked(head []byte) (encoding.Encoding, int) {
	for _, m := range marks {
		if bytes.HasPrefix(head, []byte(m.bytes)) {
			return m.encoding, len(m.bytes)
		}
	}
	// UTF-16 without a mark: mostly ASCII, so every other byte is zero.
	var ascii [2]int
	pairs := min(len(head), 512) / 2
	for i := range pairs {
		for side := range ascii {
			if c := head[2*i+side]; head[2*i+1-side] == 0 && c < utf8.RuneSelf && (c >= ' ' || unicode.IsSpace(rune(c))) {
				ascii[side]++
			}
		}
	}
	switch {
	case 4*ascii[0] > 3*pairs:
		return utf16LE, 0
	case 4*ascii[1] > 3*pairs:
		return utf16BE, 0
	}
	return nil, 0
}

// IsText reports whether a file that starts with head could be text.
func IsText(head []byte) bool {
	head = head[:min(len(head), 4096)]
	controls := 0
	for _, c := range head {
		if c < '\t' || c > '\r' && c < 0x1a {
			controls++
		}
	}
	enc, _ := marked(head)
	return enc != nil || !bytes.Contains(head[:min(len(head), 4)], []byte{0}) && controls <= 1+len(head)/50
}

// lookup takes the names of the web, of IANA and of Python.
func lookup(name string) (encoding.Encoding, error) {
	name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
	if alias, ok := map[string]string{
		"utf-8-sig": "utf-8", "utf16": "utf-16", "utf-16-le": "utf-16le", "utf-16-be": "utf-16be", "latin-1": "latin1",
		"cp932": "shift-jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5", "cp874": "windows-874",
		"mac-roman": "macintosh", "macroman": "macintosh",
	}[name]; ok {
		name = alias
	}
	enc, err := htmlindex.Get(name)
	if err != nil {
		enc, _ = ianaindex.IANA.Encoding(name) // nil if x/text has no such encoding
	}
	switch enc {
	case nil, encoding.Replacement:
		return nil, fmt.Errorf("--encoding %q is unknown: use a name such as utf-8, windows-1252, windows-1251, gbk or shift_jis", name)
	case xunicode.UTF8:
		return encoding.Nop, nil // its decoder would hide stray bytes
	}
	return enc, nil
}

// Decode returns r's text as UTF-8 with "\n" line ends. A byte-order mark outranks the named
// encoding. With neither, the text is UTF-8 or else Windows-1252, of which note is told.
func Decode(r io.Reader, name string, note func(string, ...any)) (io.Reader, error) {
	in := bufio.NewReaderSize(r, lookahead)
	head, err := peekBuffered(in, 1)
	if err != nil {
		return nil, err
	}
	enc, mark := marked(head)
	if _, err := in.Discard(mark); err != nil {
		return nil, err
	}
	if name != "" && mark == 0 {
		if enc, err = lookup(name); err != nil {
			return nil, err
		}
	}
	if enc == nil {
		return &guesser{in: bufio.NewReaderSize(&lineEnds{r: in}, lookahead), line: 1, note: note}, nil
	}
	return &lineEnds{r: enc.NewDecoder().Reader(in)}, nil
}

// peekBuffered waits for only n bytes, since a pipe may have no more for a long time, and returns all that came.
func peekBuffered(in *bufio.Reader, n int) ([]byte, error) {
	if _, err := in.Peek(n); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return in.Peek(in.Buffered())
}

// lineEnds turns "\r\n" and "\r" into "\n".
type lineEnds struct {
	r       io.Reader
	afterCR bool
}

func (l *lineEnds) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	if !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	out := p[:0]
	for _, c := range p[:n] {
		switch {
		case c == '\r':
			out = append(out, '\n')
		case c != '\n' || !l.afterCR:
			out = append(out, c)
		}
		l.afterCR = c == '\r'
	}
	return len(out), err
}
