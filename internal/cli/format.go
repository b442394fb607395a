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

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// rawInJSON matches what is legal in a JSON string but acts on a terminal.
var rawInJSON = regexp.MustCompile(`[\x{7f}-\x{9f}\x{61c}\x{200e}\x{200f}\x{202a}-\x{202e}\x{2066}-\x{2069}]`)

// encodeJSON returns v on one line, with no line end.
func encodeJSON(v any) ([]byte, error) {
	var buf bytes.Buffer
	encoder := json.NewEncoder(&buf)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	return rawInJSON.ReplaceAllFunc(bytes.TrimSpace(buf.Bytes()), func(raw []byte) []byte {
		return fmt.Appendf(nil, `\u%04x`, bytes.Runes(raw)[0])
	}), err
}

func writeJSON(w io.Writer, v any) error {
	text, err := encodeJSON(v)
	if err == nil {
		_, err = w.Write(append(text, '\n'))
	}
	return err
}

// jsonReply prints an object whose first member is a list, as the items arrive.
type jsonReply[T any] struct {
	w    io.Writer
	lead string // comes before the next item: at first the opening, such as {"rows":[
}

func (r *jsonReply[T]) add(items []T) error {
	list, err := encodeJSON(items)
	if err == nil && len(items) > 0 {
		_, err = fmt.Fprintf(r.w, "%s%s", r.lead, list[1:len(list)-1])
		r.lead = ","
	}
	return err
}

// end closes the list, and adds the members of rest.
func (r *jsonReply[T]) end(rest any) error {
	object, err := encodeJSON(rest)
	if err == nil {
		_, err = fmt.Fprintf(r.w, "%s],%s\n", strings.TrimSuffix(r.lead, ","), object[1:])
	}
	return err
}

type integer interface{ ~int | ~int32 | ~int64 }

// decimal prints a number that names something, and that may be typed back in.
func decimal[N integer](n N) string { return strconv.FormatInt(int64(n), 10) }

// grouped prints a quantity.
func grouped[N integer](n N) string { return humanize.Comma(int64(n)) }

// count prints a quantity with its noun.
func count[N integer](n N, noun string) string {
	return grouped(n) + " " + english.PluralWord(int(n), noun, "")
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
		list, _ := encodeJSON(v) // it was decoded from JSON
		return string(list)
	}
	return fmt.Sprint(value)
}
