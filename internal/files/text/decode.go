// Package text reads the characters and the lines of a text file.
package text

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// ErrNotUTF8 reads on from the name of the value that has the stray bytes.
var ErrNotUTF8 = errors.New("is not UTF-8: name the file's encoding with --encoding, such as windows-1252, gbk or shift_jis")

// pythonNames are Python's names for encodings that neither the web nor IANA knows by them.
var pythonNames = map[string]string{
	"utf-8-sig": "utf-8", "utf16": "utf-16", "utf-16-le": "utf-16le", "utf-16-be": "utf-16be", "latin-1": "latin1",
	"cp932": "shift-jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5", "cp874": "windows-874",
	"mac-roman": "macintosh", "macroman": "macintosh",
}

// Decode returns r's text with "\n" line ends. A byte-order mark outranks the named encoding. With neither, the bytes
// pass unchecked, so that one that is not UTF-8 costs only its row.
func Decode(r io.Reader, name string) (io.Reader, error) {
	name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
	if usual, ok := pythonNames[name]; ok {
		name = usual
	}
	enc, err := htmlindex.Get(name)
	if err != nil {
		enc, _ = ianaindex.IANA.Encoding(name) // nil if x/text has no such encoding
	}
	var decoder transform.Transformer
	switch {
	case name == "" || enc == unicode.UTF8:
		decoder = unicode.BOMOverride(transform.Nop)
	case name == "utf-32": // BOMOverride would take its mark for UTF-16's
		decoder = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder()
	case enc == nil || enc == encoding.Replacement:
		return nil, fmt.Errorf("--encoding %q is unknown: use a name such as utf-8, windows-1252, windows-1251, gbk or shift_jis", name)
	default:
		decoder = unicode.BOMOverride(enc.NewDecoder())
	}
	return &lineEnds{r: transform.NewReader(r, decoder)}, nil
}

// IsText reports whether head, the start of a decoded file, has few enough control characters to be text.
func IsText(head []byte) bool {
	controls := 0
	for _, c := range head {
		if c < '\t' || c > '\r' && c < 0x1a {
			controls++
		}
	}
	return !bytes.Contains(head[:min(len(head), 4)], []byte{0}) && controls <= 1+len(head)/50
}

// lineEnds turns "\r\n" and "\r" into "\n".
type lineEnds struct {
	r       io.Reader
	afterCR bool
}

func (l *lineEnds) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	if n == 0 || !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	text := bytes.ReplaceAll(p[:n], []byte("\r\n"), []byte("\n"))
	if l.afterCR && p[0] == '\n' {
		text = text[1:]
	}
	l.afterCR = p[n-1] == '\r'
	return copy(p, bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))), err
}
