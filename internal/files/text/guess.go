package text

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/cairn-search/cairn/internal/files/input"
)

// guesser passes ASCII through, and settles the encoding at the first byte that is not.
type guesser struct {
	in            *bufio.Reader
	note          func(string, ...any)
	line          int
	utf8, western bool
	last          rune   // the character before the next
	run           int    // how many up to it are not ASCII
	pending       []byte // the rest of a decoded character
}

func (g *guesser) Read(p []byte) (int, error) {
	if g.utf8 {
		return g.in.Read(p)
	}
	if len(g.pending) > 0 {
		n := copy(p, g.pending)
		g.pending = g.pending[n:]
		return n, nil
	}
	if _, err := g.in.Peek(1); err != nil {
		return 0, err
	}
	ahead, _ := g.in.Peek(min(len(p), g.in.Buffered())) // all buffered
	n := 0
	for n < len(ahead) && ahead[n] < utf8.RuneSelf {
		n++
	}
	if n > 0 {
		g.line += bytes.Count(ahead[:n], []byte{'\n'})
		g.last, g.run = rune(ahead[n-1]), 0
		return g.in.Read(p[:n])
	}
	if err := g.decodeOne(); err != nil {
		return 0, err
	}
	return g.Read(p)
}

func (g *guesser) decodeOne() error {
	if !g.western {
		early := input.NewEarly(g.in)
		ahead, _ := io.ReadAll(io.LimitReader(early, lookahead)) // it has no errors
		g.in = bufio.NewReaderSize(io.MultiReader(bytes.NewReader(ahead), early.Rest()), lookahead)
		if g.utf8 = mostlyUTF8(ahead, early.Paused()); g.utf8 {
			return nil
		}
	}
	ahead, err := peekBuffered(g.in, 2)
	if err != nil {
		return err
	}
	r, next := charmap.Windows1252.DecodeByte(ahead[0]), ' '
	if len(ahead) > 1 {
		next = charmap.Windows1252.DecodeByte(ahead[1])
	}
	// Some pairs, such as "ß“", are UTF-8 by chance. Those that give Latin letters are not chance.
	if _, n := utf8.DecodeRune(ahead); n > 2 || n == 2 && ahead[0] <= 0xc3 || !plausible(g.last, r, next, g.run) {
		return fmt.Errorf("line %d: the text is neither UTF-8 nor Western European (byte 0x%02X): save the file as UTF-8, "+
			"or name its code page with --encoding, such as windows-1250, windows-1251, gbk or shift_jis", g.line, ahead[0])
	}
	if !g.western {
		g.note("line %d is not UTF-8, so the file is read as Windows-1252, which gives %q there (--encoding names another code page)", g.line, r)
	}
	g.western, g.last, g.run, g.pending = true, r, g.run+1, utf8.AppendRune(nil, r)
	_, err = g.in.Discard(1)
	return err
}

// mostlyUTF8 judges b, which may end inside a character if it is cut.
func mostlyUTF8(b []byte, cut bool) bool {
	balance := 0
	for len(b) > 0 && (!cut || utf8.FullRune(b)) {
		r, n := utf8.DecodeRune(b)
		b = b[n:]
		switch {
		case n > 1:
			balance++
		case r == utf8.RuneError:
			balance--
		}
	}
	return balance >= 0
}

// plausible reports whether Western text would have r, which is not ASCII, between last and next
// and after a run of other such characters. Other code pages, read as Windows-1252, soon break these rules.
func plausible(last, r, next rune, run int) bool {
	before, after := unicode.IsLetter(last), unicode.IsLetter(next)
	switch {
	case r == utf8.RuneError || unicode.IsControl(r) || strings.ContainsRune("{^`~", next):
		return false
	case strings.ContainsRune("ƒ†‡ˆ‰‹›¤¦¨¬¯¸˜‚¹¼¾", r):
		return !before && !after && run == 0
	case r == '£' || r == '¥':
		return !after
	case unicode.IsLetter(r):
		third := run > 0 && before && after && next >= utf8.RuneSelf
		return !third && run < 3 && (!unicode.IsUpper(r) || !unicode.IsLower(last))
	}
	return strings.ContainsRune("’‘´·–—…\u00a0\u00ad", r) || run < 3 && (!before || !after)
}
