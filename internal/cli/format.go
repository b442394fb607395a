package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// rawInJSON matches what is legal in a JSON string but acts on a terminal.
var rawInJSON = regexp.MustCompile(`[\x{7f}-\x{9f}\x{61c}\x{200e}\x{200f}\x{202a}-\x{202e}\x{2066}-\x{2069}]`)

// writeJSON prints v on one line.
func writeJSON(w io.Writer, v any) error {
	var buf bytes.Buffer
	encoder := json.NewEncoder(&buf)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		return err
	}
	_, err := w.Write(rawInJSON.ReplaceAllFunc(buf.Bytes(), func(raw []byte) []byte {
		r, _ := utf8.DecodeRune(raw)
		return fmt.Appendf(nil, `\u%04x`, r)
	}))
	return err
}

type integer interface{ ~int | ~int32 | ~int64 }

// decimal prints a number that names something, and that may be typed back in.
func decimal[N integer](n N) string { return strconv.FormatInt(int64(n), 10) }

// grouped prints a quantity.
func grouped[N integer](n N) string { return humanize.Comma(int64(n)) }

// count prints a quantity with its noun.
func count[N integer](n N, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "y"):
		noun = noun[:len(noun)-1] + "ies"
	default:
		noun += "s"
	}
	return grouped(n) + " " + noun
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

func seconds(d time.Duration) string { return fmt.Sprintf("%.1f s", d.Seconds()) }

func perSecond[N integer](n N, d time.Duration) string {
	return grouped(int64(float64(n) / max(d, time.Microsecond).Seconds()))
}

// distanceText prints six digits, and millions in full, which squared distances often are.
func distanceText(d float64) string {
	if size := math.Abs(d); size >= 1e5 && size < 1e12 {
		return strconv.FormatFloat(d, 'f', 0, 64)
	}
	return strconv.FormatFloat(d, 'g', 6, 64)
}

// fieldText prints a field's value as it came in a reply. A missing field is blank.
func fieldText(value any) string {
	switch v := value.(type) {
	case nil:
		return ""
	case string:
		return v
	case []any:
		var list bytes.Buffer
		_ = writeJSON(&list, v) // it was decoded from JSON
		return strings.TrimSpace(list.String())
	}
	return fmt.Sprint(value)
}
